//! The state in which the first vCPU starts.

use kvm_bindings::{kvm_regs, kvm_segment};
use kvm_ioctls::VcpuFd;

use super::super::layout::START_INFO;
use crate::base::error::{Context, Result};

const CR0_PROTECTED: u64 = 0x11;

/// Puts the first vCPU in flat 32-bit mode at `entry`, as the PVH protocol asks.
pub fn enter_at(vcpu: &VcpuFd, entry: u64) -> Result<()> {
    let flat = |selector, type_| kvm_segment {
        limit: u32::MAX,
        selector,
        type_,
        present: 1,
        db: 1,
        s: 1,
        g: 1,
        ..Default::default()
    };
    let mut special = vcpu.get_sregs().during("read the CPU's registers")?;
    let data = flat(0x10, 0x3);
    special.cs = flat(0x08, 0xb);
    (special.ds, special.es, special.ss) = (data, data, data);
    // Intel refuses to enter a guest whose task register is not a busy TSS.
    special.tr = kvm_segment {
        limit: 0x67,
        selector: 0x18,
        type_: 0xb,
        present: 1,
        ..Default::default()
    };
    special.cr0 = CR0_PROTECTED;
    vcpu.set_sregs(&special).during("set the CPU's registers")?;
    let general = kvm_regs {
        rip: entry,
        rbx: START_INFO,
        rflags: 0x2,
        ..Default::default()
    };
    vcpu.set_regs(&general).during("set the CPU's registers")
}
