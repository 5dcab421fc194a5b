//! Telling a kernel's faults from its remarks.

/// How the first lines of a `WARN`, an oops and the reports of the kernel's checkers start.
const FAULTS: [&str; 8] = [
    "------------[ cut here ]",
    "WARNING: ",
    "BUG: ",
    "Oops",
    "Kernel panic",
    "UBSAN: ",
    "INFO: trying to register non-static key",
    "dpc: ",
];

/// Whether a warning from a pod shows a fault in a node's kernel, or one that DPC has met.
pub(crate) fn is_fault(warning: &str) -> bool {
    warning.lines().any(|line| {
        let mut message = line.trim_start();
        // The time, and in some kernels the thread.
        while let Some((_, rest)) = message.strip_prefix('[').and_then(|it| it.split_once(']')) {
            message = rest.trim_start();
        }
        FAULTS.iter().any(|start| message.starts_with(start))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_kernels_own_reports_are_faults() {
        for (line, expected) in [
            (
                "[    3.1] WARNING: CPU: 0 PID: 1 at mm/gup.c:12 f+0x1/0x2",
                true,
            ),
            (
                "[    3.1][  T12] WARNING: possible recursive locking detected",
                true,
            ),
            ("[    3.1] BUG: Bad page state in process cat", true),
            ("[    3.1] Oops: 0002 [#1] SMP", true),
            ("[    3.1] dpc: the directory has not answered in 9 s", true),
            (
                "[    0.1] [Firmware Bug]: TSC doesn't count with P0 frequency!",
                false,
            ),
            (
                "[    0.1] RDSEED32 is broken. Disabling the CPUID bit.",
                false,
            ),
            ("[    0.1] RETBleed: WARNING: the CPU is vulnerable", false),
            ("going on without strict_limit = 0", false),
        ] {
            let warning = format!("node 0's kernel warned:\n  [    0.0] a remark\n  {line}");
            assert_eq!(is_fault(&warning), expected, "{line}");
        }
    }
}
