//! What a vCPU is, and the state in which it starts.
//!
//! Its CPUID and MSRs are pure functions of KVM's [`Report`], so tests can try any processor.

mod cpuid;
mod entry;
mod msrs;
mod report;
#[cfg(test)]
mod tests;

use kvm_bindings::{CpuId, Msrs, kvm_cpuid_entry2, kvm_msr_entry};
use kvm_ioctls::VcpuFd;

use crate::base::error::{Context, Error, Result};
pub use entry::enter_at;
use msrs::Fallback;
pub use report::Report;

/// A vCPU that has not run yet.
pub trait Blank {
    fn set_cpuid(&self, entries: &[kvm_cpuid_entry2]) -> Result<()>;
    fn set_msr(&self, index: u32, data: u64) -> Result<()>;
}

/// Makes `vcpu` core `index` of one package with `count` cores.
pub fn configure(
    vcpu: &impl Blank,
    report: &Report,
    index: u32,
    count: u32,
    hides_hypervisor: bool,
) -> Result<()> {
    let mut entries = cpuid::describe(report, index, count);
    if hides_hypervisor {
        cpuid::hide_hypervisor(&mut entries);
    }
    vcpu.set_cpuid(&entries)?;
    for msr in msrs::describe(report) {
        let Err(refusal) = vcpu.set_msr(msr.index, msr.value) else {
            continue;
        };
        match msr.if_refused {
            Fallback::Fail => return Err(refusal),
            Fallback::Ignore => {}
            // CPUID may change until the vCPU first runs.
            Fallback::HideInvariantTsc => {
                cpuid::hide_invariant_tsc(&mut entries);
                vcpu.set_cpuid(&entries)?;
            }
        }
    }
    Ok(())
}

impl Blank for VcpuFd {
    fn set_cpuid(&self, entries: &[kvm_cpuid_entry2]) -> Result<()> {
        let cpuid = CpuId::from_entries(entries).during("describe the CPU")?;
        self.set_cpuid2(&cpuid).during("describe the CPU")
    }

    fn set_msr(&self, index: u32, data: u64) -> Result<()> {
        let entry = kvm_msr_entry {
            index,
            data,
            ..Default::default()
        };
        let msrs = Msrs::from_entries(&[entry]).during("set the CPU's MSRs")?;
        match self.set_msrs(&msrs).during("set the CPU's MSRs")? {
            0 => Err(Error::Host(format!("KVM refused MSR {index:#x}"))),
            _ => Ok(()),
        }
    }
}
