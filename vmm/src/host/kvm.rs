//! Whether this machine can run virtual machines.

use std::fs::File;
use std::{fmt, io};

/// The state of hardware virtualisation on this machine.
#[derive(Debug)]
pub enum Kvm {
    /// Pods run on it.
    Usable,
    /// The CPU has neither VMX nor SVM. A `/dev/kvm` may be there all the same, from a module that
    /// emulates a stock kernel instruction by instruction. It is never opened.
    NoCpuSupport,
    /// The CPU has it, but the device does not open.
    Unopenable(io::Error),
}

impl Kvm {
    /// Looks at this machine.
    pub fn probe() -> Self {
        let flags = super::cpu_info("flags");
        if !flags.split(' ').any(|flag| flag == "vmx" || flag == "svm") {
            return Self::NoCpuSupport;
        }
        let opened = File::options().read(true).write(true).open("/dev/kvm");
        opened.map_or_else(Self::Unopenable, |_| Self::Usable)
    }
}

impl fmt::Display for Kvm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Usable => write!(f, "hardware virtualisation is usable"),
            Self::NoCpuSupport => write!(f, "this CPU offers no hardware virtualisation"),
            Self::Unopenable(error) if error.kind() == io::ErrorKind::PermissionDenied => write!(
                f,
                "you may not open /dev/kvm (run `sudo usermod -aG kvm $USER`, and log in again)"
            ),
            Self::Unopenable(error) => write!(
                f,
                "/dev/kvm does not open: {error} (load kvm_intel or kvm_amd, or pass the device \
                 into this container)"
            ),
        }
    }
}
