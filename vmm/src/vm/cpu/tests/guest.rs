//! A vCPU without KVM: it keeps what it is given, and answers as a guest would be answered.

use std::cell::RefCell;
use std::collections::HashMap;

use super::*;

pub struct Guest {
    cpuid: RefCell<Vec<kvm_cpuid_entry2>>,
    msrs: RefCell<HashMap<u32, u64>>,
    refused: Vec<u32>,
}

impl Guest {
    /// Core 2 of 3.
    pub fn on(report: &Report) -> Self {
        Self::refusing(report, &[]).unwrap()
    }

    pub fn refusing(report: &Report, msrs: &[u32]) -> Result<Self> {
        let guest = Self {
            cpuid: RefCell::default(),
            msrs: RefCell::default(),
            refused: msrs.to_vec(),
        };
        configure(&guest, report, 2, 3, false).map(|()| guest)
    }

    pub fn cpuid(&self, function: u32) -> kvm_cpuid_entry2 {
        let entries = self.cpuid.borrow();
        let entry = entries.iter().find(|entry| entry.function == function);
        entry.copied().unwrap_or_default()
    }

    /// None where KVM's own value stays.
    pub fn msr(&self, index: u32) -> Option<u64> {
        self.msrs.borrow().get(&index).copied()
    }
}

impl Blank for Guest {
    fn set_cpuid(&self, entries: &[kvm_cpuid_entry2]) -> Result<()> {
        self.cpuid.replace(entries.to_vec());
        Ok(())
    }

    fn set_msr(&self, index: u32, data: u64) -> Result<()> {
        if self.refused.contains(&index) {
            return Err(Error::Host("refused".into()));
        }
        self.msrs.borrow_mut().insert(index, data);
        Ok(())
    }
}
