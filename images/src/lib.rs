//! Builds and caches the guest kernel, module and initramfs.
