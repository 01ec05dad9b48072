"""Running many independent runs, keeping their results, and reporting on them."""
