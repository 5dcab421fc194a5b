//! A vCPU's thread.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Once};
use std::thread::JoinHandle;

use cxlpod_pci::{Bus, Registers};
use kvm_bindings::KVM_INTERNAL_ERROR_DELIVERY_EV;
use kvm_ioctls::{VcpuExit, VcpuFd};
use parking_lot::{Condvar, Mutex};
use vmm_sys_util::signal::{Killable, SIGRTMIN, register_signal_handler, unblock_signal};

use crate::base::error::Result;
use crate::base::threads::Kind;
use crate::link::Link;

/// What the vCPUs of one node share.
pub struct Board {
    pub memory_bus: Bus,
    pub port_bus: Bus,
    pub link: Arc<Link>,
    pub exits: AtomicU64,
    pub gate: Mutex<Gate>,
    pub gate_changed: Condvar,
}

/// Where vCPUs wait while their node is paused.
#[derive(Default)]
pub struct Gate {
    closed: bool,
    /// How many wait here, or have ended.
    still: usize,
}

impl Board {
    /// Closes the gate, and waits until `kick` has brought all `count` vCPUs to it.
    pub fn hold(&self, count: usize, kick: impl FnOnce()) {
        let mut gate = self.gate.lock();
        gate.closed = true;
        kick();
        self.gate_changed
            .wait_while(&mut gate, |gate| gate.still < count);
    }

    pub fn release(&self) {
        self.gate.lock().closed = false;
        self.gate_changed.notify_all();
    }

    fn come_to_rest(&self) {
        self.gate.lock().still += 1;
        self.gate_changed.notify_all();
    }

    /// Returns whether the vCPU had to wait.
    fn pass_gate(&self) -> bool {
        let closed = self.gate.lock().closed;
        if closed {
            self.come_to_rest();
            let mut gate = self.gate.lock();
            self.gate_changed.wait_while(&mut gate, |gate| gate.closed);
            gate.still -= 1;
        }
        closed
    }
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

/// Dropping it takes the flag from the signal handler, so that not even a panic leaves it dangling.
struct ForgetFlag;

impl Drop for ForgetFlag {
    fn drop(&mut self) {
        IMMEDIATE_EXIT.set(std::ptr::null_mut());
    }
}

/// A running vCPU.
pub struct Vcpu(JoinHandle<()>);

impl Vcpu {
    pub fn start(name: String, mut vcpu: VcpuFd, board: Arc<Board>) -> Result<Self> {
        Self::spawn(name, board, move |board| {
            IMMEDIATE_EXIT.set(&raw mut vcpu.get_kvm_run().immediate_exit);
            let _flag = ForgetFlag;
            run(&mut vcpu, board)
        })
    }

    /// However `run` ends, the vCPU then counts as paused. An error or a panic ends the node.
    fn spawn(
        name: String,
        board: Arc<Board>,
        run: impl FnOnce(&Board) -> Result<(), String> + Send + 'static,
    ) -> Result<Self> {
        static HANDLER: Once = Once::new();
        HANDLER.call_once(|| {
            register_signal_handler(SIGRTMIN(), handle_kick).expect("a valid signal")
        });
        let thread = Kind::Vcpu.spawn(name, move || {
            // The program that started us may have left it blocked. It is valid, so this cannot fail.
            let _ = unblock_signal(SIGRTMIN());
            if let Some(Err(how)) = board.link.end_on_panic(|| run(&board)) {
                board.link.end(how);
            }
            board.come_to_rest();
        });
        thread.map(Self)
    }

    /// Makes the thread look at the gate, and at whether the link has ended.
    pub fn kick(&self) {
        // The thread may have ended by itself.
        let _ = self.0.kill(SIGRTMIN());
    }

    pub fn join(self) {
        // Its panics are caught.
        let _ = self.0.join();
    }
}

fn run(vcpu: &mut VcpuFd, board: &Board) -> Result<(), String> {
    // A kick may have come before there was a flag for it to set.
    board.pass_gate();
    while !board.link.has_ended() {
        match vcpu.run() {
            Ok(VcpuExit::MmioRead(address, data)) => board.memory_bus.read(address, data),
            Ok(VcpuExit::MmioWrite(address, data)) => board.memory_bus.write(address, data),
            Ok(VcpuExit::IoIn(port, data)) => board.port_bus.read(port.into(), data),
            Ok(VcpuExit::IoOut(port, data)) => board.port_bus.write(port.into(), data),
            Ok(VcpuExit::Shutdown) => return Err("had a triple fault".to_owned()),
            Ok(VcpuExit::InternalError) => check_internal_error(vcpu)?,
            Ok(exit) => return Err(format!("was stopped by KVM: {exit:x?}")),
            Err(error) if matches!(error.errno(), libc::EINTR | libc::EAGAIN) => {
                vcpu.set_kvm_immediate_exit(0);
                if board.pass_gate() {
                    // So that its watchdogs take the lost time calmly. It may have no kvmclock yet.
                    let _ = vcpu.kvmclock_ctrl();
                }
                continue;
            }
            Err(error) => return Err(format!("cannot be run by KVM: {error}")),
        }
        board.exits.fetch_add(1, Ordering::Relaxed);
    }
    Ok(())
}

/// Fails with all that KVM says, unless the vCPU can simply run its instruction again.
///
/// QEMU's emulation of SVM leaves the type of the last exception in the next exit's EXITINTINFO,
/// without the valid bit. Newer hosts look only at the type, and refuse a device access that they
/// take for part of an event's delivery. After a real one, KVM has the event to deliver again.
fn check_internal_error(vcpu: &mut VcpuFd) -> Result<(), String> {
    // SAFETY: this is the member for that exit, and it has only integers.
    let error = unsafe { vcpu.get_kvm_run().__bindgen_anon_1.internal };
    if error.suberror == KVM_INTERNAL_ERROR_DELIVERY_EV
        && let Ok(events) = vcpu.get_vcpu_events()
        && events.exception.injected | events.interrupt.injected | events.nmi.injected == 0
    {
        return Ok(());
    }
    let data: Vec<_> = error.data.iter().take(error.ndata as usize).collect();
    let (number, address) = (error.suberror, vcpu.get_regs().unwrap_or_default().rip);
    Err(format!(
        "was stopped by KVM's internal error {number} at {address:#x}: {data:x?}"
    ))
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_panic_ends_the_node_and_does_not_hold_up_a_pause() {
        let timeout = Duration::from_secs(20);
        let (link, _agent) = Link::open("node 3".into(), timeout).unwrap();
        let board = Arc::new(Board {
            memory_bus: Bus::default(),
            port_bus: Bus::default(),
            link: link.clone(),
            exits: 0.into(),
            gate: Default::default(),
            gate_changed: Default::default(),
        });
        let vcpu = Vcpu::spawn("n3 vcpu0".into(), board.clone(), |_| {
            panic!("no such register")
        });
        let vcpu = vcpu.unwrap();
        let (paused, has_paused) = mpsc::channel();
        std::thread::spawn(move || {
            board.hold(1, || vcpu.kick());
            paused.send(())
        });
        has_paused.recv_timeout(timeout).expect("the pause hangs");
        assert_eq!(
            link.failure().unwrap().to_string(),
            "node 3 was stopped by a fault in cxlpod, on the thread \"n3 vcpu0\": no such register"
        );
    }
}
