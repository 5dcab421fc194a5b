//! Boots a pod of Linux guests on KVM.
