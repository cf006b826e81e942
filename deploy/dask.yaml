# Dask's own setting makes glibc map and clear fresh pages for every small temporary array,
# and chunks are read faster into large pages.
distributed:
  nanny:
    pre-spawn-environ:
      MALLOC_TRIM_THRESHOLD_: 67108864
      MALLOC_MMAP_THRESHOLD_: 16777216
      GLIBC_TUNABLES: glibc.malloc.hugetlb=1
