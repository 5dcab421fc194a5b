//! Where a pod's KVM comes from: this machine, or the carrier.

use std::fs::File;
use std::{fmt, io};

use crate::carrier::{self, Needs};
use crate::error::{Error, Result};
use crate::{PodConfig, software};

/// The user's choice of accelerator.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Accel {
    /// This machine's KVM if it is usable, and otherwise the carrier.
    #[default]
    Auto,
    /// This machine's KVM, or an error.
    Kvm,
    /// The carrier.
    Carrier,
}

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
        let flags = crate::host::cpu_info("flags");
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

/// What pods in this process run on: `kvm` or `carrier`.
pub fn accelerator() -> &'static str {
    carrier::started().map_or("kvm", |_| "carrier")
}

/// Returns `None` if this process can boot pods, having built the guest kernel if need be.
///
/// Otherwise it says so in one line, runs this program again in the carrier, with the same
/// arguments, environment and files, and returns its exit code. So call it before anything that
/// must not happen twice, and before [`Stop::on_signals`](crate::Stop::on_signals).
pub fn ensure_kvm(accel: Accel, needs: &Needs) -> Result<Option<u8>, Error> {
    if carrier::started().is_some() {
        return Ok(None);
    }
    let reason = prepare(accel, &needs.pod)?;
    reason
        .map(|reason| carrier::run(needs, &reason))
        .transpose()
}

/// Builds and fetches all that a pod needs. Returns why it must run in the carrier, if it must.
pub(crate) fn prepare(accel: Accel, config: &PodConfig) -> Result<Option<String>> {
    let reason = match (accel, Kvm::probe()) {
        (Accel::Carrier, _) => Some("as --accel asks".to_owned()),
        (_, Kvm::Usable) => None,
        (Accel::Auto, kvm) => Some(format!("because {kvm}")),
        (Accel::Kvm, kvm) => {
            let fix = "leave out --accel kvm to use the carrier";
            return Err(Error::Host(format!("{kvm}; {fix}")));
        }
    };
    software::prepare(config)?;
    if reason.is_some() {
        cxlpod_images::Guest::prepare()?;
        cxlpod_images::Qemu::prepare()?;
    }
    Ok(reason)
}
