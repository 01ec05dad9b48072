"""The programs of Yu, Xue and Zhang, "The Critical Network Flow Problem". Equations keep its numbers."""
