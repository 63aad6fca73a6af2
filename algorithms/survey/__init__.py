"""The rules that set bands, pixels and samples aside before a method sees a cube. All work on plain arrays."""
