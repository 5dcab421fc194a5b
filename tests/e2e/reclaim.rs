//! Files that are larger than memory.

use crate::harness::{MIB, Sandbox, counter};

#[test]
fn a_file_of_twice_the_pods_memory_is_written_and_then_verified_elsewhere() {
    const SIZE: u64 = 2 * 4 * 128 * MIB;
    let sandbox = Sandbox::new();
    // The second reader follows the first, and so maps pages that the first is evicting.
    let script = format!(
        r#"
        [ $CXLPOD_NODE != 0 ] || ./probe pattern write /dpc/file {SIZE} 3
        cxlpod barrier
        case $CXLPOD_NODE in 1|2) ./probe pattern verify /dpc/file {SIZE} 3; esac
        grep oom_kill /proc/vmstat"#
    );
    let run = sandbox.run("--memory 128M", &script);
    for node in 0..4 {
        assert_eq!(run.lines_of(node), ["oom_kill 0"]);
    }
    let stats = sandbox.stats();
    assert_eq!(counter(&stats, "/store/written_bytes"), SIZE);
    assert!(counter(&stats, "/directory/invalidations") > 0);
    sandbox.probe(&format!("pattern verify file {SIZE} 3"));
}
