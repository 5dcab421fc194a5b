//! CXL host bridges, root ports and type-3 devices.
