//! A vCPU's thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::JoinHandle;

use cxlpod_pci::{Bus, Registers};
use kvm_bindings::{KVM_INTERNAL_ERROR_DELIVERY_EV, KVM_INTERNAL_ERROR_EMULATION};
use kvm_ioctls::{VcpuExit, VcpuFd};
use parking_lot::{Mutex, MutexGuard};

use super::gate::{self, Pass, Trap};
use super::machine::Machine;
use super::{gdb, poison};
use crate::base::error::Result;
use crate::base::threads::Kind;
use crate::link::Link;

/// What the vCPUs of one node share.
pub struct Board {
    pub memory_bus: Bus,
    pub port_bus: Bus,
    pub link: Arc<Link>,
    pub exits: AtomicU64,
    /// Each is locked by its thread, unless it is parked.
    pub vcpus: Vec<Mutex<VcpuFd>>,
    pub machine: Arc<Machine>,
    /// Held while a dump reads the memory.
    pub dumping: Mutex<()>,
}

/// Starts the thread of one vCPU. An error or a panic there ends the node.
pub fn start(name: String, cpu: usize, board: Arc<Board>) -> Result<JoinHandle<()>> {
    gate::install_kick_handler();
    Kind::Vcpu.spawn(name, move || {
        let mut vcpu = board.vcpus[cpu].lock();
        let immediate_exit = &raw mut vcpu.get_kvm_run().immediate_exit;
        // SAFETY: the flag is in a mapping of the board's, which outlives the pass.
        let pass = unsafe { Pass::new(&board.machine.gate, cpu, immediate_exit) };
        if let Some(Err(how)) = board.link.end_on_panic(|| run(vcpu, &pass, &board)) {
            board.link.end(how);
        }
    })
}

fn run(mut vcpu: MutexGuard<'_, VcpuFd>, pass: &Pass, board: &Board) -> Result<(), String> {
    let machine = &*board.machine;
    let failed = |error| format!("cannot be run by KVM: {error}");
    while !board.link.has_ended() {
        let (fd, cures) = (&mut *vcpu, machine.cures());
        let exit = pass.enter(move || fd.run());
        if matches!(exit, Ok(VcpuExit::MmioWrite(..) | VcpuExit::IoOut(..))) {
            pass.end_step();
        }
        match exit {
            Ok(VcpuExit::MmioRead(address, _)) if machine.is_poisoned(address) => {
                poison::fail_load(&mut vcpu, machine, address).map_err(failed)?;
            }
            // A page that is cured meanwhile is memory too.
            Ok(VcpuExit::MmioRead(address, data)) if machine.shows(address) => {
                machine.read(address, data);
            }
            Ok(VcpuExit::MmioWrite(address, data)) if machine.shows(address) => {
                machine.write(address, data);
            }
            Ok(VcpuExit::MmioRead(address, data)) => board.memory_bus.read(address, data),
            Ok(VcpuExit::MmioWrite(address, data)) => {
                board.memory_bus.write(address, data);
                machine.mirror.follow(&board.memory_bus, address);
            }
            Ok(VcpuExit::IoIn(port, data)) => board.port_bus.read(port.into(), data),
            Ok(VcpuExit::IoOut(port, &[a, b, c, d])) if pass.has_breakpoints() => {
                if !gdb::stop_at_breakpoint(&mut vcpu, machine, pass).map_err(failed)? {
                    board.port_bus.write(port.into(), &[a, b, c, d]);
                }
            }
            Ok(VcpuExit::IoOut(port, data)) => board.port_bus.write(port.into(), data),
            Ok(VcpuExit::Debug(_)) => pass.trap(Trap::Step),
            Ok(VcpuExit::Shutdown) => return Err("had a triple fault".to_owned()),
            Ok(VcpuExit::InternalError) => check_internal_error(&mut vcpu, machine, cures)?,
            Ok(exit) => return Err(format!("was stopped by KVM: {exit:x?}")),
            Err(error) if matches!(error.errno(), libc::EINTR | libc::EAGAIN) => {
                vcpu.set_kvm_immediate_exit(0);
                if MutexGuard::unlocked(&mut vcpu, || pass.park()) {
                    // So that its watchdogs take the lost time calmly. It may have no kvmclock yet.
                    let _ = vcpu.kvmclock_ctrl();
                }
                continue;
            }
            Err(error) => return Err(failed(error)),
        }
        board.exits.fetch_add(1, Ordering::Relaxed);
    }
    Ok(())
}

/// Has KVM finish the instruction that has left the guest, and run no other. Its further accesses
/// are not served.
pub fn finish_instruction(vcpu: &mut VcpuFd) {
    // It stays set, so the next entry looks at the gate.
    vcpu.set_kvm_immediate_exit(1);
    while vcpu.run().is_ok() {}
}

/// Fails with all that KVM says, unless the vCPU can go on.
///
/// QEMU's emulation of SVM leaves the type of the last exception in the next exit's EXITINTINFO,
/// without the valid bit. Newer hosts look only at the type, and refuse a device access that they
/// take for part of an event's delivery. After a real one, KVM has the event to deliver again.
fn check_internal_error(vcpu: &mut VcpuFd, machine: &Machine, cures: u64) -> Result<(), String> {
    // SAFETY: this is the member for that exit, and it has only integers.
    let error = unsafe { vcpu.get_kvm_run().__bindgen_anon_1.internal };
    if error.suberror == KVM_INTERNAL_ERROR_DELIVERY_EV
        && let Ok(events) = vcpu.get_vcpu_events()
        && events.exception.injected | events.interrupt.injected | events.nmi.injected == 0
    {
        return Ok(());
    }
    if error.suberror == KVM_INTERNAL_ERROR_EMULATION
        && poison::fail_instruction(vcpu, machine, cures) == Ok(true)
    {
        return Ok(());
    }
    let data: Vec<_> = error.data.iter().take(error.ndata as usize).collect();
    let (number, address) = (error.suberror, vcpu.get_regs().unwrap_or_default().rip);
    Err(format!(
        "was stopped by KVM's internal error {number} at {address:#x}: {data:x?}"
    ))
}
