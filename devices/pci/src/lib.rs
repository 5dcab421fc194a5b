//! PCIe configuration space and MSI-X.
