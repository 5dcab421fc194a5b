//! What a debugger can do to a node.

use std::io;
use std::num::NonZeroUsize;
use std::os::unix::ffi::OsStrExt;

use cxlpod_images::Symbols;
use gdbstub::common::{Pid, Signal, Tid};
use gdbstub::target::ext::base::BaseOps;
use gdbstub::target::ext::base::multithread::*;
use gdbstub::target::ext::breakpoints::{
    Breakpoints as BreakpointKinds, BreakpointsOps, HwBreakpoint, HwBreakpointOps, SwBreakpoint,
    SwBreakpointOps,
};
use gdbstub::target::ext::exec_file::{ExecFile, ExecFileOps};
use gdbstub::target::ext::monitor_cmd::{ConsoleOutput, MonitorCmd, MonitorCmdOps};
use gdbstub::target::ext::thread_extra_info::{ThreadExtraInfo, ThreadExtraInfoOps};
use gdbstub::target::{Target, TargetError, TargetResult};
use gdbstub_arch::x86::X86_64_SSE;
use gdbstub_arch::x86::reg::X86_64CoreRegs;
use kvm_bindings::{
    KVM_GUESTDBG_BLOCKIRQ, KVM_GUESTDBG_ENABLE, KVM_GUESTDBG_SINGLESTEP, kvm_guest_debug,
};
use kvm_ioctls::VcpuFd;
use parking_lot::MutexGuard;

use super::breakpoints::{Breakpoints, Flavour};
use super::{Stop, registers};
use crate::link::Excuse;
use crate::vm::gate::{Cpus, Trap};
use crate::vm::paging::{self, KERNEL_TEXT, Translation};
use crate::vm::vcpu::Board;

/// A step that took an interrupt would end in its handler, and after a stop one always waits.
const STEP: u32 = KVM_GUESTDBG_ENABLE | KVM_GUESTDBG_SINGLESTEP | KVM_GUESTDBG_BLOCKIRQ;

const HELP: &str = "\
monitor registers     the control registers and segment bases of each vCPU
monitor module NAME   the file that has a module's symbols
monitor tree          the kernel's build folder";

pub struct Debugged<'a> {
    pub board: &'a Board,
    symbols: &'a Symbols,
    breakpoints: Breakpoints,
    /// The vCPUs that are to step, to continue, and whether the others are to stay.
    stepping: Cpus,
    continuing: Cpus,
    others_stay: bool,
    is_running: bool,
    excuse: Option<Excuse>,
}

fn thread(cpu: usize) -> Tid {
    NonZeroUsize::MIN.saturating_add(cpu)
}

/// Copies as much as fits, and returns how much that is.
fn copy(from: &[u8], to: &mut [u8]) -> usize {
    let len = from.len().min(to.len());
    to[..len].copy_from_slice(&from[..len]);
    len
}

impl<'a> Debugged<'a> {
    /// Stops the node, which goes on when this is dropped.
    pub fn stop(board: &'a Board, symbols: &'a Symbols) -> Self {
        let mut this = Self {
            board,
            symbols,
            breakpoints: Breakpoints::default(),
            stepping: 0,
            continuing: 0,
            others_stay: false,
            is_running: true,
            excuse: None,
        };
        this.hold();
        this
    }

    /// Returns once every vCPU has parked, with the reason.
    pub fn hold(&mut self) -> Stop {
        self.excuse.get_or_insert_with(|| self.board.link.excuse());
        let trap = self.board.machine.gate.hold_for_debugger();
        self.is_running = false;
        // It can fail only for a flag that KVM does not know, and there is none.
        let _ = self.set_stepping(0);
        let Some((cpu, trap)) = trap else {
            return Stop::SignalWithThread {
                tid: thread(0),
                signal: Signal::SIGINT,
            };
        };
        let (tid, at) = (thread(cpu), self.board.vcpus[cpu].lock().get_regs());
        match (
            trap,
            at.ok().and_then(|it| self.breakpoints.flavour_at(it.rip)),
        ) {
            (Trap::Breakpoint, Some(Flavour::Software)) => Stop::SwBreak(tid),
            (Trap::Breakpoint, Some(Flavour::Hardware)) => Stop::HwBreak(tid),
            _ => Stop::SignalWithThread {
                tid,
                signal: Signal::SIGTRAP,
            },
        }
    }

    fn set_stepping(&self, cpus: Cpus) -> io::Result<()> {
        let vcpus = self.board.vcpus.iter().enumerate();
        for (cpu, vcpu) in vcpus.filter(|(cpu, _)| self.stepping & 1 << cpu != 0) {
            let control = if cpus & 1 << cpu != 0 { STEP } else { 0 };
            vcpu.lock().set_guest_debug(&kvm_guest_debug {
                control,
                ..Default::default()
            })?;
        }
        Ok(())
    }

    /// A debugger may ask at any time, and for any thread. A vCPU that runs keeps its lock.
    fn vcpu(&self, tid: Tid) -> io::Result<MutexGuard<'a, VcpuFd>> {
        let vcpu = self
            .board
            .vcpus
            .get(tid.get() - 1)
            .filter(|_| !self.is_running);
        Ok(vcpu.ok_or(io::ErrorKind::InvalidInput)?.lock())
    }

    fn bit(&self, tid: Tid) -> io::Result<Cpus> {
        self.vcpu(tid).map(|_| 1 << (tid.get() - 1))
    }

    /// The kernel's own addresses work from the first instruction on, before it has page tables.
    fn translate(&self, tid: Tid, address: u64) -> Option<Translation> {
        let vcpu = self.vcpu(tid).ok()?;
        let (at, special) = (vcpu.get_regs().ok()?.rip, vcpu.get_sregs().ok()?);
        let is_early = special.ss.dpl == 0 && at < 1 << 32;
        match address.checked_sub(KERNEL_TEXT).filter(|_| is_early) {
            Some(physical) => Some(Translation {
                physical,
                is_users: false,
                is_code: true,
            }),
            None => paging::translate_as_kernel(&*self.board.machine, &special, address),
        }
    }

    fn add_breakpoint(&mut self, address: u64, flavour: Flavour) -> TargetResult<bool, Self> {
        let (machine, place) = (&self.board.machine, self.translate(thread(0), address));
        match place.is_some_and(|it| self.breakpoints.add(machine, (address, flavour), it)) {
            true => Ok(true),
            false => Err(TargetError::Errno(libc::EFAULT as u8)),
        }
    }

    fn remove_breakpoint(&mut self, address: u64, flavour: Flavour) -> TargetResult<bool, Self> {
        drop(self.vcpu(thread(0))?);
        let place = self.translate(thread(0), address);
        self.breakpoints
            .remove(&self.board.machine, (address, flavour), place);
        Ok(true)
    }

    fn release(&mut self, cpus: Cpus) {
        let gate = &self.board.machine.gate;
        gate.set_traps(self.breakpoints.physical().collect(), self.stepping);
        self.is_running = true;
        // With a vCPU that stays, or one that takes no interrupts, the node may be silent.
        self.excuse
            .take_if(|_| cpus == Cpus::MAX && self.stepping == 0);
        gate.release_for_debugger(cpus);
    }
}

impl Drop for Debugged<'_> {
    fn drop(&mut self) {
        self.hold();
        for (address, flavour) in self.breakpoints.keys() {
            // The node is held, so this cannot fail.
            let _ = self.remove_breakpoint(address, flavour);
        }
        self.stepping = 0;
        self.release(Cpus::MAX);
    }
}

impl Target for Debugged<'_> {
    type Arch = X86_64_SSE;
    type Error = io::Error;

    fn base_ops(&mut self) -> BaseOps<'_, X86_64_SSE, io::Error> {
        BaseOps::MultiThread(self)
    }

    fn support_breakpoints(&mut self) -> Option<BreakpointsOps<'_, Self>> {
        Some(self)
    }

    fn support_exec_file(&mut self) -> Option<ExecFileOps<'_, Self>> {
        Some(self)
    }

    fn support_monitor_cmd(&mut self) -> Option<MonitorCmdOps<'_, Self>> {
        Some(self)
    }
}

impl MultiThreadBase for Debugged<'_> {
    fn read_registers(&mut self, to: &mut X86_64CoreRegs, tid: Tid) -> TargetResult<(), Self> {
        *to = registers::read(&*self.vcpu(tid)?).map_err(io::Error::from)?;
        Ok(())
    }

    fn write_registers(&mut self, new: &X86_64CoreRegs, tid: Tid) -> TargetResult<(), Self> {
        Ok(registers::write(&*self.vcpu(tid)?, new).map_err(io::Error::from)?)
    }

    fn read_addrs(&mut self, start: u64, data: &mut [u8], tid: Tid) -> TargetResult<usize, Self> {
        for (address, part) in paging::by_page(start, data.len()) {
            let (done, part) = (part.start, &mut data[part]);
            match self
                .translate(tid, address)
                .filter(|it| self.board.machine.read(it.physical, part))
            {
                Some(place) => self.breakpoints.hide(place.physical, part),
                None if done > 0 => return Ok(done),
                None => return Err(TargetError::Errno(libc::EFAULT as u8)),
            }
        }
        Ok(data.len())
    }

    fn write_addrs(&mut self, start: u64, data: &[u8], tid: Tid) -> TargetResult<(), Self> {
        let is_written = paging::by_page(start, data.len()).all(|(address, part)| {
            let place = self.translate(tid, address);
            place.is_some_and(|it| self.board.machine.write(it.physical, &data[part]))
        });
        is_written
            .then_some(())
            .ok_or(TargetError::Errno(libc::EFAULT as u8))
    }

    fn list_active_threads(&mut self, is_active: &mut dyn FnMut(Tid)) -> io::Result<()> {
        (0..self.board.vcpus.len()).map(thread).for_each(is_active);
        Ok(())
    }

    fn support_resume(&mut self) -> Option<MultiThreadResumeOps<'_, Self>> {
        Some(self)
    }

    fn support_thread_extra_info(&mut self) -> Option<ThreadExtraInfoOps<'_, Self>> {
        Some(self)
    }
}

/// A node has no use for a signal.
impl MultiThreadResume for Debugged<'_> {
    fn clear_resume_actions(&mut self) -> io::Result<()> {
        drop(self.vcpu(thread(0))?);
        (self.stepping, self.continuing, self.others_stay) = (0, 0, false);
        Ok(())
    }

    fn set_resume_action_continue(&mut self, tid: Tid, _: Option<Signal>) -> io::Result<()> {
        self.continuing |= self.bit(tid)?;
        Ok(())
    }

    fn resume(&mut self) -> io::Result<()> {
        self.set_stepping(self.stepping)?;
        self.release(match self.others_stay {
            true => self.stepping | self.continuing,
            false => Cpus::MAX,
        });
        Ok(())
    }

    fn support_single_step(&mut self) -> Option<MultiThreadSingleStepOps<'_, Self>> {
        Some(self)
    }

    fn support_scheduler_locking(&mut self) -> Option<MultiThreadSchedulerLockingOps<'_, Self>> {
        Some(self)
    }
}

impl MultiThreadSingleStep for Debugged<'_> {
    fn set_resume_action_step(&mut self, tid: Tid, _: Option<Signal>) -> io::Result<()> {
        self.stepping |= self.bit(tid)?;
        Ok(())
    }
}

impl MultiThreadSchedulerLocking for Debugged<'_> {
    fn set_resume_action_scheduler_lock(&mut self) -> io::Result<()> {
        self.others_stay = true;
        Ok(())
    }
}

impl BreakpointKinds for Debugged<'_> {
    fn support_sw_breakpoint(&mut self) -> Option<SwBreakpointOps<'_, Self>> {
        Some(self)
    }

    fn support_hw_breakpoint(&mut self) -> Option<HwBreakpointOps<'_, Self>> {
        Some(self)
    }
}

impl SwBreakpoint for Debugged<'_> {
    fn add_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.add_breakpoint(address, Flavour::Software)
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.remove_breakpoint(address, Flavour::Software)
    }
}

impl HwBreakpoint for Debugged<'_> {
    fn add_hw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.add_breakpoint(address, Flavour::Hardware)
    }

    fn remove_hw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.remove_breakpoint(address, Flavour::Hardware)
    }
}

impl ThreadExtraInfo for Debugged<'_> {
    fn thread_extra_info(&self, tid: Tid, to: &mut [u8]) -> io::Result<usize> {
        Ok(copy(format!("CPU {}", tid.get() - 1).as_bytes(), to))
    }
}

impl ExecFile for Debugged<'_> {
    fn get_exec_file(
        &self,
        _: Option<Pid>,
        offset: u64,
        len: usize,
        to: &mut [u8],
    ) -> TargetResult<usize, Self> {
        let path = self.symbols.vmlinux.as_os_str().as_bytes();
        let rest = path.get(offset as usize..).unwrap_or_default();
        Ok(copy(&rest[..len.min(rest.len())], to))
    }
}

impl MonitorCmd for Debugged<'_> {
    fn handle_monitor_cmd(&mut self, command: &[u8], mut out: ConsoleOutput<'_>) -> io::Result<()> {
        let command = String::from_utf8_lossy(command);
        let path =
            |path: Option<&std::path::PathBuf>| path.map(|it| it.as_os_str().as_bytes().to_vec());
        let answer = match Vec::from_iter(command.split_whitespace())[..] {
            ["module", name] => path(self.symbols.modules.get(name)).unwrap_or_default(),
            ["tree"] => path(self.symbols.tree.as_ref()).unwrap_or_default(),
            ["registers"] => {
                let lines = (0..self.board.vcpus.len()).map(|cpu| {
                    Ok(format!(
                        "CPU {cpu}: {}",
                        registers::describe_special(&*self.vcpu(thread(cpu))?)?
                    ))
                });
                lines.collect::<io::Result<Vec<_>>>()?.join("\n").into()
            }
            _ => HELP.into(),
        };
        out.write_raw(&[&answer[..], b"\n"].concat());
        Ok(())
    }
}
