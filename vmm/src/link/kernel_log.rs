//! The end of what a guest has written to its serial port.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::console::Console;
use super::source_lines::SourceLines;
use crate::base::error::Result;
use crate::config::Software;

/// Enough for a panic with its back trace, and what led to it.
const KEPT: usize = 32 << 10;

/// Warnings about the host and the emulator, and not about the guest: that the host was busy for a
/// moment, that QEMU's firmware set up the MTRRs of one CPU only, and that Linux overrides what
/// QEMU 11's tables say of the serial port's interrupt.
const NOISE: [&str; 6] = [
    "] hrtimer: interrupt took",
    "] sched: DL replenish lagged",
    "] APIC calibration not consistent",
    "] clocksource: Long readout interval",
    "] mtrr: your CPUs had inconsistent",
    "] ACPI: IRQ 4 override to edge",
];

/// How a distribution's kernel starts its notes on speculation, which are about the host's CPU.
const MITIGATIONS: [&str; 15] = [
    "] Spectre V1 : ",
    "] Spectre V2 : ",
    "] Speculative Return Stack Overflow: ",
    "] Speculative Store Bypass: ",
    "] RETBleed: ",
    "] MDS",
    "] TAA",
    "] MMIO Stale Data",
    "] L1TF",
    "] GDS: ",
    "] SRBDS: ",
    "] ITS: ",
    "] Register File Data Sampling: ",
    "] Transient Scheduler Attacks: ",
    "] VMSCAPE: ",
];

/// The kernel has KVM for both makers' processors, since it is the carrier's too. Linux 7 remarks on
/// each that it cannot use.
const NO_NESTING: [&str; 3] = [
    "] kvm_intel: VMX not supported by CPU",
    "] kvm_amd: SVM not supported by CPU",
    " isn't AMD or Hygon",
];

/// Older tracers look for tracefs in debugfs, which still works.
const OLD_TRACER: &str = "] NOTICE: Automounting of tracing to debugfs";

/// What Linux misses when `--hide-hypervisor` has it take a node for a real machine.
const NO_HARDWARE: [&str; 2] = [
    "] Unable to read current time from RTC",
    "] Failed to access perfctr msr",
];

/// Lockdep introduces itself at the level of a warning.
const LOCKDEP_BANNER: [&str; 7] = [
    "] Lock dependency validator: ",
    "] ... MAX_LOCK",
    "] ... CLASSHASH_SIZE",
    "] ... CHAINHASH_SIZE",
    "]  memory used for stack traces",
    "]  memory used by lock dependency info",
    "]  per task-struct memory footprint",
];

/// What Linux says on any machine when MPICH, as an ordinary user, tries for huge pages.
const HUGE_PAGES_REFUSED: &str = "Using mlock ulimits for SHM_HUGETLB is obsolete";

/// Guests print only warnings and worse, so a healthy one leaves this empty.
#[derive(Clone, Default)]
pub(crate) struct KernelLog {
    bytes: Arc<Mutex<VecDeque<u8>>>,
    console: Arc<OnceLock<Mutex<Console>>>,
    lines: Arc<OnceLock<SourceLines>>,
}

impl KernelLog {
    /// Shows or logs all that this node prints from now on, if the user has asked for that.
    pub fn watch(&self, software: &Software, node: usize) -> Result<()> {
        if let Some(console) = Console::open(software, node)? {
            self.console.get_or_init(|| console.into());
        }
        Ok(())
    }

    pub fn explain_with(&self, lines: &SourceLines) {
        self.lines.get_or_init(|| lines.clone());
    }

    /// The [text](Self::text), with source lines as far as they are known.
    pub fn explained(&self) -> String {
        match (self.text(), self.lines.get()) {
            (text, Some(lines)) if !text.is_empty() => lines.add_to(text),
            (text, _) => text,
        }
    }

    pub fn append(&self, data: &[u8]) {
        let serious = self.console.get().map(|it| it.lock().take(data));
        let mut bytes = self.bytes.lock();
        bytes.extend(serious.as_deref().unwrap_or(data));
        let excess = bytes.len().saturating_sub(KEPT);
        bytes.drain(..excess);
    }

    /// The log, indented, and without the control characters that could drive a terminal.
    pub fn text(&self) -> String {
        let mut bytes = self.bytes.lock();
        let partial_lines = usize::from(bytes.len() == KEPT);
        let text = String::from_utf8_lossy(bytes.make_contiguous());
        let lines = text.lines().skip(partial_lines);
        let lists = [
            &NOISE[..],
            &MITIGATIONS,
            &NO_NESTING,
            &NO_HARDWARE,
            &LOCKDEP_BANNER,
            &[HUGE_PAGES_REFUSED, OLD_TRACER],
        ];
        let harmless = || lists.into_iter().flatten();
        let lines = lines.filter(|line| !harmless().any(|known| line.contains(known)));
        let lines = lines.map(|line| format!("\n  {}", line.replace(char::is_control, "")));
        lines.collect()
    }
}

impl io::Write for KernelLog {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.append(data);
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn notes_on_mitigations_and_huge_pages_are_no_warnings() {
        let log = KernelLog::default();
        log.append(b"[    0.2] Speculative Return Stack Overflow: WARNING: See the manual\n");
        log.append(b"[    0.2] RETBleed: WARNING: vulnerable\n[    0.3] MDS CPU bug present\n");
        log.append(
            b"[    0.3] hugetlbfs: mpich (90): Using mlock ulimits for SHM_HUGETLB is obsolete\r\n",
        );
        assert_eq!(log.text(), "");
        log.append(b"[    0.4] WARNING: CPU: 0\n");
        assert_eq!(log.text(), "\n  [    0.4] WARNING: CPU: 0");
    }

    #[test]
    fn a_flood_leaves_its_last_whole_lines_without_escapes() {
        let mut log = KernelLog::default();
        log.write_all(&[b'x'; 10 * KEPT]).unwrap();
        log.write_all(b"\r\nred \x1b[31m\r\nend\r\n").unwrap();
        assert_eq!(log.text(), "\n  red [31m\n  end");
    }
}
