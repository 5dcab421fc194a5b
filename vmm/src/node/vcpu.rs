//! A vCPU's thread.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Once};
use std::thread::JoinHandle;

use cxlpod_pci::{Bus, Registers};
use kvm_ioctls::{VcpuExit, VcpuFd};
use vmm_sys_util::signal::{Killable, SIGRTMIN, register_signal_handler};

use crate::error::Result;
use crate::link::Link;
use crate::threads::Kind;

/// What the vCPUs of one node share.
pub struct Board {
    pub memory_bus: Bus,
    pub port_bus: Bus,
    pub link: Arc<Link>,
    pub exits: AtomicU64,
}

thread_local! {
    /// The flag that makes this thread's `KVM_RUN` return at once, while it has a vCPU.
    static IMMEDIATE_EXIT: Cell<*mut u8> = const { Cell::new(std::ptr::null_mut()) };
}

/// The signal alone would be missed by a thread that was just about to enter the guest.
extern "C" fn handle_kick(_: libc::c_int, _: *mut libc::siginfo_t, _: *mut libc::c_void) {
    let flag = IMMEDIATE_EXIT.get();
    if !flag.is_null() {
        // SAFETY: the pointer is set only while this thread's vCPU is mapped.
        unsafe { flag.write_volatile(1) };
    }
}

/// A running vCPU.
pub struct Vcpu(JoinHandle<()>);

impl Vcpu {
    pub fn start(name: String, mut vcpu: VcpuFd, board: Arc<Board>) -> Result<Self> {
        static HANDLER: Once = Once::new();
        HANDLER.call_once(|| {
            register_signal_handler(SIGRTMIN(), handle_kick).expect("a valid signal")
        });
        let thread = Kind::Vcpu.spawn(name, move || {
            IMMEDIATE_EXIT.set(&raw mut vcpu.get_kvm_run().immediate_exit);
            if let Err(how) = run(&mut vcpu, &board) {
                board.link.end(how);
            }
            IMMEDIATE_EXIT.set(std::ptr::null_mut());
        });
        thread.map(Self)
    }

    /// Makes the thread see that the link has ended.
    pub fn kick(&self) {
        // The thread may have ended by itself.
        let _ = self.0.kill(SIGRTMIN());
    }

    pub fn join(self) {
        // A panic has been printed, and there is nothing else to do about it.
        let _ = self.0.join();
    }
}

fn run(vcpu: &mut VcpuFd, board: &Board) -> Result<(), String> {
    while !board.link.has_ended() {
        match vcpu.run() {
            Ok(VcpuExit::MmioRead(address, data)) => board.memory_bus.read(address, data),
            Ok(VcpuExit::MmioWrite(address, data)) => board.memory_bus.write(address, data),
            Ok(VcpuExit::IoIn(port, data)) => board.port_bus.read(port.into(), data),
            Ok(VcpuExit::IoOut(port, data)) => board.port_bus.write(port.into(), data),
            Ok(VcpuExit::Shutdown) => return Err("had a triple fault".to_owned()),
            Ok(exit) => return Err(format!("was stopped by KVM: {exit:x?}")),
            Err(error) if matches!(error.errno(), libc::EINTR | libc::EAGAIN) => {
                vcpu.set_kvm_immediate_exit(0);
                continue;
            }
            Err(error) => return Err(format!("cannot be run by KVM: {error}")),
        }
        board.exits.fetch_add(1, Ordering::Relaxed);
    }
    Ok(())
}
