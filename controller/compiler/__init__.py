"""From a booking, a host or a switch to the rules that it needs.

`tunnels` compiles services, `plain` all that needs no reservation, and `numbers` hands out labels and ids.
"""
