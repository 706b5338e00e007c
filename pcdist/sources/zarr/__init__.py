"""The layouts of Zarr stores: plain, xarray, AnnData and VCF Zarr."""
