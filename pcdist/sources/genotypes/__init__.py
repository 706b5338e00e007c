"""Genotypes in the files of PLINK 1 and PLINK 2."""
