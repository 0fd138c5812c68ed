"""Parquet's bytes: Thrift, page headers, Snappy and big-endian decimals."""
