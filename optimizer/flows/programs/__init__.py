"""The programs of Yu, Xue and Zhang, "The Critical Network Flow Problem". Equation numbers are the paper's."""
