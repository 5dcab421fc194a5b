//! A vCPU's registers in gdb's order.

use gdbstub_arch::x86::reg::{X86_64CoreRegs, X86SegmentRegs};
use kvm_bindings::kvm_regs;
use kvm_ioctls::{Error, VcpuFd};

fn in_order(r: &mut kvm_regs) -> [&mut u64; 16] {
    [
        &mut r.rax, &mut r.rbx, &mut r.rcx, &mut r.rdx, &mut r.rsi, &mut r.rdi, &mut r.rbp,
        &mut r.rsp, &mut r.r8, &mut r.r9, &mut r.r10, &mut r.r11, &mut r.r12, &mut r.r13,
        &mut r.r14, &mut r.r15,
    ]
}

pub fn read(vcpu: &VcpuFd) -> Result<X86_64CoreRegs, Error> {
    let (mut general, s, fpu) = (vcpu.get_regs()?, vcpu.get_sregs()?, vcpu.get_fpu()?);
    let [cs, ss, ds, es, fs, gs] =
        [s.cs, s.ss, s.ds, s.es, s.fs, s.gs].map(|it| it.selector.into());
    Ok(X86_64CoreRegs {
        eflags: general.rflags as u32,
        rip: general.rip,
        regs: in_order(&mut general).map(|it| *it),
        segments: X86SegmentRegs {
            cs,
            ss,
            ds,
            es,
            fs,
            gs,
        },
        xmm: fpu.xmm.map(u128::from_le_bytes),
        ..Default::default()
    })
}

/// Only the general registers can be changed.
pub fn write(vcpu: &VcpuFd, new: &X86_64CoreRegs) -> Result<(), Error> {
    let mut general = kvm_regs {
        rip: new.rip,
        rflags: new.eflags.into(),
        ..Default::default()
    };
    in_order(&mut general)
        .into_iter()
        .zip(new.regs)
        .for_each(|(it, new)| *it = new);
    vcpu.set_regs(&general)
}

/// Those that gdb has no place for.
pub fn describe_special(vcpu: &VcpuFd) -> Result<String, Error> {
    let s = vcpu.get_sregs()?;
    let named = [
        ("cr0", s.cr0),
        ("cr2", s.cr2),
        ("cr3", s.cr3),
        ("cr4", s.cr4),
        ("efer", s.efer),
        ("fs_base", s.fs.base),
        ("gs_base", s.gs.base),
    ];
    Ok(named
        .map(|(name, value)| format!("{name}={value:#x}"))
        .join(" "))
}
