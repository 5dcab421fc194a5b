//! Workloads and reports behind cxlpod bench.
