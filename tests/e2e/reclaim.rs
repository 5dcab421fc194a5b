//! Files that are larger than memory.

use crate::harness::{MIB, Sandbox, Up, counter};

#[test]
fn a_file_of_twice_the_pods_memory_is_written_and_then_verified_elsewhere() {
    const SIZE: u64 = 2 * 3 * 128 * MIB;
    let sandbox = Sandbox::new();
    // The second reader follows the first, and so maps pages that the first is evicting.
    let script = format!(
        r#"
        [ $CXLPOD_NODE != 0 ] || ./probe pattern write /dpc/file {SIZE} 3
        cxlpod barrier
        case $CXLPOD_NODE in 1|2) ./probe pattern verify /dpc/file {SIZE} 3; esac
        grep oom_kill /proc/vmstat"#
    );
    let run = sandbox.run("--nodes 3 --memory 128M", &script);
    for node in 0..3 {
        assert_eq!(run.lines_of(node), ["oom_kill 0"]);
    }
    let stats = sandbox.stats();
    assert_eq!(counter(&stats, "/store/written_bytes"), SIZE);
    assert!(counter(&stats, "/directory/invalidations") > 0);
    sandbox.probe(&format!("pattern verify file {SIZE} 3"));
}

/// Each node also maps several times its limit of its peers' pages, which must cost it nothing.
pub fn all_nodes_reclaim_at_once_inside_memory_cgroups(pod: &Up) {
    const SIZE: u64 = 48 * MIB;
    let script = format!(
        "echo +memory > /sys/fs/cgroup/cgroup.subtree_control
         group=/sys/fs/cgroup/small; mkdir $group
         [ $CXLPOD_NODE != 0 ] || ./probe pattern write /dpc/unlimited {SIZE} 9
         echo 12M > $group/memory.max; echo $$ > $group/cgroup.procs
         ./probe pattern write /dpc/$CXLPOD_NODE {SIZE} $CXLPOD_NODE
         cxlpod barrier
         for file in 0 1 2; do ./probe pattern verify /dpc/$file {SIZE} $file; done
         ./probe pattern verify /dpc/unlimited {SIZE} 9
         grep -e '^oom_kill ' -e '^max 0' $group/memory.events"
    );
    let run = pod.run(3, &script);
    for node in 0..3 {
        assert_eq!(run.lines_of(node), ["oom_kill 0"]);
    }
}

pub fn a_read_does_not_wait_for_write_back_of_a_page_that_reclaim_has_wanted(pod: &Up) {
    let mut reader = pod.start("--on 0", "exec ./probe page-out /dpc/wanted");
    assert_eq!(reader.line(), "read");
    let stored = || std::fs::read(pod.sandbox.path("store/wanted")).unwrap();
    assert!(!stored().starts_with(b"dirty"));
    reader.finish().assert_clean();
    assert!(stored().starts_with(b"dirty"));
}
