"""A study on disk: a folder of Parquet parts with a manifest. docs/store.md has the format."""
