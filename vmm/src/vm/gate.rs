//! Where a node's vCPUs are kept out of the guest.
//!
//! A vCPU *parks* between two instructions, with its registers whole, and lets go of its
//! descriptor. That is for a pause, a dump or a debugger. For a change of memory slots it is enough
//! that it is *outside*: it may be in the middle of a device access, even of the one that asks for
//! the change.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::Once;

use parking_lot::{Condvar, Mutex, MutexGuard};
use vmm_sys_util::signal::{SIGRTMIN, register_signal_handler, unblock_signal};

use crate::base::event::Event;

/// A bit for each vCPU.
pub type Cpus = u64;

pub struct Gate {
    state: Mutex<State>,
    changed: Condvar,
    all: Cpus,
    /// Set when a vCPU has met a [`Trap`].
    pub trapped: Event,
}

#[derive(Default)]
struct State {
    /// How many keep all vCPUs parked, and how many keep them outside.
    holds: usize,
    exclusions: usize,
    held_for_debugger: Cpus,
    /// One whose thread has ended counts too.
    parked: Cpus,
    /// The threads that are in the guest, or about to enter it.
    inside: Vec<libc::pthread_t>,
    has_ended: bool,
    /// The physical address of each breakpoint.
    breakpoints: BTreeSet<u64>,
    stepping: Cpus,
    trap: Option<(usize, Trap)>,
}

/// Why a vCPU has stopped its node for the debugger.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trap {
    Breakpoint,
    Step,
}

impl State {
    fn must_park(&self, cpu: usize) -> bool {
        !self.has_ended && (self.holds > 0 || self.held_for_debugger & 1 << cpu != 0)
    }

    fn kick(&self) {
        for &thread in &self.inside {
            // SAFETY: a thread takes itself off the list before it ends, for which it needs our lock.
            unsafe { libc::pthread_kill(thread, SIGRTMIN()) };
        }
    }
}

impl Gate {
    pub fn new(cpus: usize) -> Self {
        Self {
            state: Mutex::default(),
            changed: Condvar::new(),
            all: Cpus::MAX >> (Cpus::BITS as usize - cpus),
            trapped: Event::default(),
        }
    }

    /// Returns once every vCPU has parked. They stay so until [`release`](Self::release).
    pub fn hold(&self) {
        let mut state = self.state.lock();
        state.holds += 1;
        self.await_parking(&mut state);
    }

    pub fn release(&self) {
        self.change(|state| state.holds -= 1);
    }

    /// As [`hold`](Self::hold). Returns what has stopped the node first, if anything has.
    pub fn hold_for_debugger(&self) -> Option<(usize, Trap)> {
        let mut state = self.state.lock();
        state.held_for_debugger = self.all;
        self.await_parking(&mut state);
        self.trapped.clear();
        state.trap.take()
    }

    /// For vCPUs that have yet to start.
    pub fn close_for_debugger(&self) {
        self.state.lock().held_for_debugger = self.all;
    }

    pub fn release_for_debugger(&self, cpus: Cpus) {
        self.change(|state| state.held_for_debugger &= !cpus);
    }

    pub fn has_ended(&self) -> bool {
        self.state.lock().has_ended
    }

    pub fn has_trap(&self) -> bool {
        self.state.lock().trap.is_some()
    }

    pub fn set_traps(&self, breakpoints: BTreeSet<u64>, stepping: Cpus) {
        let mut state = self.state.lock();
        (state.breakpoints, state.stepping) = (breakpoints, stepping);
    }

    /// Runs `act` while no vCPU is in the guest. A vCPU's own thread may call this.
    pub fn while_outside<T>(&self, act: impl FnOnce() -> T) -> T {
        let mut state = self.state.lock();
        state.exclusions += 1;
        state.kick();
        (self.changed).wait_while(&mut state, |state| !state.inside.is_empty());
        let result = act();
        state.exclusions -= 1;
        self.changed.notify_all();
        result
    }

    /// Gets every vCPU back to its thread's loop, to see that the node has ended.
    pub fn end(&self) {
        self.change(|state| {
            state.has_ended = true;
            state.kick();
        });
        self.trapped.set();
    }

    fn await_parking(&self, state: &mut MutexGuard<'_, State>) {
        state.kick();
        (self.changed).wait_while(state, |state| state.parked != self.all);
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.changed.notify_all();
    }
}

/// One vCPU's side of the gate, on its thread. However that ends, the vCPU then counts as parked.
pub struct Pass<'a> {
    gate: &'a Gate,
    cpu: usize,
    thread: libc::pthread_t,
}

thread_local! {
    /// The flag that makes this thread's `KVM_RUN` return at once, while it has a vCPU.
    static IMMEDIATE_EXIT: Cell<*mut u8> = const { Cell::new(std::ptr::null_mut()) };
}

/// The signal alone would be missed by a thread that was just about to enter the guest.
extern "C" fn handle_kick(_: libc::c_int, _: *mut libc::siginfo_t, _: *mut libc::c_void) {
    exit_immediately();
}

fn exit_immediately() {
    let flag = IMMEDIATE_EXIT.get();
    if !flag.is_null() {
        // SAFETY: the pointer is set only while this thread's vCPU is mapped.
        unsafe { flag.write_volatile(1) };
    }
}

/// Comes before any vCPU's thread, whose seccomp filter would not allow it.
pub fn install_kick_handler() {
    static HANDLER: Once = Once::new();
    HANDLER.call_once(|| register_signal_handler(SIGRTMIN(), handle_kick).expect("a valid signal"));
}

impl<'a> Pass<'a> {
    /// # Safety
    ///
    /// `immediate_exit` must be null, or stay valid for as long as the pass.
    pub unsafe fn new(gate: &'a Gate, cpu: usize, immediate_exit: *mut u8) -> Self {
        IMMEDIATE_EXIT.set(immediate_exit);
        // The program that started us may have left it blocked. It is valid, so this cannot fail.
        let _ = unblock_signal(SIGRTMIN());
        // SAFETY: no memory is involved.
        let thread = unsafe { libc::pthread_self() };
        Self { gate, cpu, thread }
    }

    /// Calls `run`, which is `KVM_RUN`. If the vCPU is to park, that only completes its instruction.
    pub fn enter<T>(&self, run: impl FnOnce() -> T) -> T {
        let mut state = self.gate.state.lock();
        (self.gate.changed).wait_while(&mut state, |state| state.exclusions > 0);
        if state.has_ended || state.must_park(self.cpu) {
            exit_immediately();
        }
        state.inside.push(self.thread);
        drop(state);
        let exit = run();
        self.leave();
        exit
    }

    fn leave(&self) {
        (self.gate).change(|state| state.inside.retain(|&it| it != self.thread));
    }

    /// Parks if that is asked for, and returns whether it was.
    pub fn park(&self) -> bool {
        let mut state = self.gate.state.lock();
        if !state.must_park(self.cpu) {
            return false;
        }
        state.parked |= 1 << self.cpu;
        self.gate.changed.notify_all();
        (self.gate.changed).wait_while(&mut state, |state| state.must_park(self.cpu));
        state.parked &= !(1 << self.cpu);
        true
    }

    pub fn has_breakpoints(&self) -> bool {
        !self.gate.state.lock().breakpoints.is_empty()
    }

    pub fn is_breakpoint(&self, physical: u64) -> bool {
        self.gate.state.lock().breakpoints.contains(&physical)
    }

    /// Follows a store to a device. KVM forgets that a step should end with one that it emulates.
    pub fn end_step(&self) {
        let is_stepping = self.gate.state.lock().stepping & 1 << self.cpu != 0;
        if is_stepping {
            self.trap(Trap::Step);
        }
    }

    /// Stops the node for the debugger. Of two traps, a step counts, for a breakpoint is met again.
    pub fn trap(&self, trap: Trap) {
        let mut state = self.gate.state.lock();
        if state.trap.is_none() || trap == Trap::Step {
            state.trap = Some((self.cpu, trap));
        }
        state.held_for_debugger = self.gate.all;
        state.kick();
        self.gate.trapped.set();
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        IMMEDIATE_EXIT.set(std::ptr::null_mut());
        self.leave();
        self.gate.change(|state| state.parked |= 1 << self.cpu);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::SeqCst};
    use std::thread;

    use super::*;

    /// Stays in the guest until it is kicked, as an idle vCPU does.
    fn idle(gate: &Gate, cpu: usize, inside: &AtomicUsize) {
        let flag = AtomicU8::new(0);
        // SAFETY: the flag is declared first, and so outlives the pass.
        let pass = unsafe { Pass::new(gate, cpu, flag.as_ptr()) };
        while !gate.state.lock().has_ended {
            pass.enter(|| {
                inside.fetch_add(1, SeqCst);
                while flag.swap(0, SeqCst) == 0 {
                    thread::yield_now();
                }
                inside.fetch_sub(1, SeqCst);
            });
            pass.park();
        }
    }

    #[test]
    fn no_vcpu_is_inside_while_anybody_keeps_them_out() {
        install_kick_handler();
        let (gate, inside) = (&Gate::new(3), &AtomicUsize::new(0));
        thread::scope(|scope| {
            (0..3).for_each(|cpu| _ = scope.spawn(move || idle(gate, cpu, inside)));
            let mut seen = 0;
            for _ in 0..200 {
                seen += gate.while_outside(|| inside.load(SeqCst));
                gate.hold();
                gate.hold_for_debugger();
                gate.release();
                seen += inside.load(SeqCst);
                gate.release_for_debugger(Cpus::MAX);
            }
            gate.end();
            assert_eq!(seen, 0);
        });
    }

    #[test]
    fn a_vcpu_whose_thread_has_panicked_does_not_hold_up_a_pause() {
        let gate = Gate::new(1);
        let panicking = || {
            // SAFETY: the pointer is null.
            let pass = unsafe { Pass::new(&gate, 0, std::ptr::null_mut()) };
            pass.enter(|| panic!("no such register"))
        };
        thread::scope(|scope| scope.spawn(panicking).join().unwrap_err());
        gate.hold();
        assert!(gate.state.lock().inside.is_empty());
    }
}
