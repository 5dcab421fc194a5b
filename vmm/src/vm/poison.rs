//! Loads from poisoned memory, which raise a machine check.
//!
//! A page with a poisoned line has no slot, so KVM emulates each access to it. A store is carried
//! out. Anything that loads fails for the whole page: emulation could not keep it atomic.

use iced_x86::{Decoder, DecoderOptions, Instruction, MemorySize, Mnemonic, OpKind, Register};
use kvm_bindings::{
    KVM_CAP_EXIT_ON_EMULATION_FAILURE, KVMIO, kvm_enable_cap, kvm_regs, kvm_sregs, kvm_x86_mce,
};
use kvm_ioctls::{Error, VcpuFd, VmFd};
use vmm_sys_util::ioctl::ioctl_with_ref;
use vmm_sys_util::ioctl_iow_nr;

use super::machine::Machine;
use super::paging;
use super::vcpu::finish_instruction;

ioctl_iow_nr!(KVM_X86_SETUP_MCE, KVMIO, 0x9c, u64);
ioctl_iow_nr!(KVM_X86_SET_MCE, KVMIO, 0x9e, kvm_x86_mce);

/// Linux has quirks for the first few banks, so errors come from the last.
const BANKS: u8 = 10;
const SOFTWARE_RECOVERY: u64 = 1 << 24;

/// Valid, uncorrected and enabled, with an address and its description.
const UNCORRECTED: u64 = 0b1011_1100 << 56;
/// How Intel says that a load has consumed poison: signalled, action required, and the error code.
const INTEL_POISON: u64 = 0b11 << 55 | 0x134;
const AMD_POISON: u64 = 1 << 43;
/// The address is physical, and good to a page.
const PHYSICAL_PAGE: u64 = 2 << 6 | 12;
/// The instruction can be run again, it is to blame, and no other CPU gets the exception.
const PRECISE_AND_LOCAL: u64 = 0b1111;

const INVALID_OPCODE: u8 = 6;
const MAX_INSTRUCTION: usize = 15;
const MAX_OPERAND: u64 = 64;
/// What `xsave` stores for a vCPU with AVX-512 and protection keys.
const MAX_SAVED_STATE: u64 = 2696;

fn check(returned: libc::c_int) -> Result<(), Error> {
    (returned == 0).then_some(()).ok_or_else(Error::last)
}

/// Gives a vCPU machine checks from which its kernel can recover.
pub fn set_up(vcpu: &VcpuFd) -> Result<(), Error> {
    let capabilities = SOFTWARE_RECOVERY | u64::from(BANKS);
    // SAFETY: the request reads one word.
    check(unsafe { ioctl_with_ref(vcpu, KVM_X86_SETUP_MCE(), &capabilities) })
}

/// Before Linux 5.14, a program gets `SIGILL` for an instruction that KVM cannot emulate.
pub fn ask_for_failed_instructions(vm: &VmFd) {
    let _ = vm.enable_cap(&kvm_enable_cap {
        cap: KVM_CAP_EXIT_ON_EMULATION_FAILURE,
        args: [1, 0, 0, 0],
        ..Default::default()
    });
}

fn raise_machine_check(vcpu: &VcpuFd, address: u64) -> Result<(), Error> {
    let error = kvm_x86_mce {
        status: UNCORRECTED | INTEL_POISON | AMD_POISON,
        addr: address,
        misc: PHYSICAL_PAGE,
        mcg_status: PRECISE_AND_LOCAL,
        bank: BANKS - 1,
        ..Default::default()
    };
    // SAFETY: the request reads a structure of this type.
    check(unsafe { ioctl_with_ref(vcpu, KVM_X86_SET_MCE(), &error) })
}

/// KVM cannot abandon an instruction that waits for its data. So that is finished, with no store to
/// the page, and then undone.
pub fn fail_load(vcpu: &mut VcpuFd, machine: &Machine, address: u64) -> Result<(), Error> {
    let (before, special) = (vcpu.get_regs()?, vcpu.get_sregs()?);
    let instruction = next_instruction(machine, &before, &special);
    let mut overwritten = Vec::new();
    if instruction.op1_kind() == OpKind::MemorySegRSI
        && instruction.op0_kind() == OpKind::MemoryESRDI
    {
        // A copy ends after this element, which is put back.
        vcpu.set_regs(&kvm_regs { rcx: 1, ..before })?;
        let len = match instruction.mnemonic() {
            Mnemonic::Movsb => 1,
            Mnemonic::Movsw => 2,
            Mnemonic::Movsd => 4,
            _ => 8,
        };
        overwritten = read(machine, &special, before.rdi, len);
    }
    finish_instruction(vcpu);
    overwritten
        .iter()
        .for_each(|(at, bytes)| _ = machine.write(*at, bytes));
    vcpu.set_regs(&before)?;
    raise_machine_check(vcpu, machine.poisoned_line_near(address))
}

/// The bytes at a virtual address, by page and with their physical address, up to one that is missing.
fn read(machine: &Machine, special: &kvm_sregs, address: u64, len: usize) -> Vec<(u64, Vec<u8>)> {
    let parts = paging::by_page(address, len).map_while(|(at, part)| {
        let (at, mut bytes) = (
            paging::translate(machine, special, at)?.physical,
            vec![0; part.len()],
        );
        machine.read(at, &mut bytes).then_some((at, bytes))
    });
    parts.collect()
}

fn next_instruction(machine: &Machine, general: &kvm_regs, special: &kvm_sregs) -> Instruction {
    let parts = read(machine, special, general.rip, MAX_INSTRUCTION);
    let code = Vec::from_iter(parts.into_iter().flat_map(|(_, bytes)| bytes));
    let bits = if special.cs.l == 1 { 64 } else { 32 };
    Decoder::with_ip(bits, &code, general.rip, DecoderOptions::NONE).decode()
}

/// Follows an instruction that KVM could not emulate, such as one of AVX. The machine had
/// seen so many `cures` when the vCPU entered it. Returns whether the guest can go on.
pub fn fail_instruction(vcpu: &VcpuFd, machine: &Machine, cures: u64) -> Result<bool, Error> {
    let (general, special) = (vcpu.get_regs()?, vcpu.get_sregs()?);
    let physical = |address| Some(paging::translate(machine, &special, address)?.physical);
    let instruction = next_instruction(machine, &general, &special);
    let mut touched = touched(&instruction, &general, &special)
        .into_iter()
        .flat_map(physical);
    if instruction.mnemonic() == Mnemonic::Clwb {
        // It loads nothing, and KVM passes over the other flushes itself.
        vcpu.set_regs(&kvm_regs {
            rip: instruction.next_ip(),
            ..general
        })?;
    } else if let Some(address) = touched.find(|&it| machine.is_poisoned(it)) {
        raise_machine_check(vcpu, machine.poisoned_line_near(address))?;
    } else if machine.cures() != cures {
        // It runs again, for its page may have got a slot.
    } else if special.ss.dpl == 0 {
        return Ok(false);
    } else {
        let mut events = vcpu.get_vcpu_events()?;
        (events.exception.injected, events.exception.nr) = (1, INVALID_OPCODE);
        events.exception.has_error_code = 0;
        vcpu.set_vcpu_events(&events)?;
    }
    Ok(true)
}

/// An address in each page that the instruction is fetched from, or that its operands can be in.
fn touched(instruction: &Instruction, general: &kvm_regs, special: &kvm_sregs) -> Vec<u64> {
    let len = match instruction.memory_size() {
        MemorySize::Xsave | MemorySize::Xsave64 => MAX_SAVED_STATE,
        _ => MAX_OPERAND,
    };
    let r = general;
    let by_number = [
        r.rax, r.rcx, r.rdx, r.rbx, r.rsp, r.rbp, r.rsi, r.rdi, r.r8, r.r9, r.r10, r.r11, r.r12,
        r.r13, r.r14, r.r15,
    ];
    let value = |register: Register, _, _| {
        let counted_from = |first| by_number.get((register as usize).checked_sub(first as usize)?);
        match register {
            Register::FS => Some(special.fs.base),
            Register::GS => Some(special.gs.base),
            Register::CS | Register::DS | Register::ES | Register::SS => Some(0),
            _ => counted_from(Register::RAX)
                .or(counted_from(Register::EAX))
                .copied(),
        }
    };
    let in_memory =
        (0..instruction.op_count()).filter(|&it| instruction.op_kind(it) == OpKind::Memory);
    let operands = in_memory.filter_map(|it| instruction.virtual_address(it, 0, value));
    let ends = operands.flat_map(|at| [at, at.wrapping_add(len - 1)]);
    ends.chain([general.rip, instruction.next_ip().wrapping_sub(1)])
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_operands_of_vector_instructions_are_found() {
        let general = kvm_regs {
            rip: 0x500,
            rsi: 0x1_0000,
            r9: 0x10,
            ..Default::default()
        };
        let mut special = kvm_sregs::default();
        (special.cs.l, special.fs.base) = (1, 0x70_0000);
        for (code, operand) in [
            (&b"\xc5\xfe\x6f\x46\x20"[..], 0x1_0020), // vmovdqu 0x20(%rsi), %ymm0
            (b"\x62\xf1\xfe\x48\x6f\x46\x01", 0x1_0040), // vmovdqu64 0x40(%rsi), %zmm0
            (b"\x64\x66\x42\x0f\x74\x04\x8e", 0x71_0040), // pcmpeqb %fs:(%rsi,%r9,4), %xmm0
        ] {
            let last = 0x4ff + code.len() as u64;
            assert_eq!(
                touched(
                    &Decoder::with_ip(64, code, 0x500, DecoderOptions::NONE).decode(),
                    &general,
                    &special
                ),
                [operand, operand + 63, 0x500, last]
            );
        }
    }
}
