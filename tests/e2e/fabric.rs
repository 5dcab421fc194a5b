//! The machine that a node finds itself in.

use crate::harness::{MIB, Up, per_node};

/// Prints, for each peer and the pool, its serial number, whether its region is committed, and where that is.
const PEERS: &str = r#"
    cd /sys/bus/cxl/devices
    echo count $(ls -d mem* | wc -l) $(ls -d region* | wc -l)
    for region in region*; do
        endpoint=$(dirname $(readlink -f $(cat $region/target0)))
        echo peer $(cat $endpoint/uport/serial $region/commit $region/resource $region/size)
    done
"#;

const POOLS_SERIAL: u64 = 0x100;

fn numbers(line: &str) -> Vec<u64> {
    let words = line.split(' ').map(|word| word.trim_start_matches("0x"));
    words
        .map(|word| u64::from_str_radix(word, 16).unwrap())
        .collect()
}

pub fn each_peer_is_a_cxl_region_that_holds_the_pages_it_owns(pod: &Up) {
    let sandbox = pod.sandbox;
    sandbox.probe(&format!("pattern write framed {} 1", 4 * MIB));
    let script = format!(
        r#"
        [ $CXLPOD_NODE != 2 ] || cat /dpc/framed > /dev/null
        cxlpod barrier
        ./probe frames /dpc/framed | sed 's/^/frames /'
        dmesg --level=warn,err,crit,alert,emerg | sed -E '/ kvm_(intel|amd): (... not supported by CPU|CPU .* AMD or Hygon)/d; s/^/log /'
        dmesg | grep -i cxl | grep -iE 'fail|\<error|unable' | sed 's/^/log /'
        {PEERS}"#
    );
    let run = pod.run(4, &script);
    for node in 0..4 {
        let lines = run.lines_of(node);
        let tagged = |tag| lines.iter().filter_map(move |line| line.strip_prefix(tag));
        assert_eq!(tagged("log ").collect::<Vec<_>>(), [""; 0]);
        assert_eq!(tagged("count ").collect::<Vec<_>>(), ["4 4"]);

        let mut peers: Vec<_> = tagged("peer ").map(numbers).collect();
        peers.sort();
        assert_eq!(peers.pop().unwrap()[0], POOLS_SERIAL);
        let committed: Vec<_> = peers.iter().map(|peer| (peer[0], peer[1])).collect();
        let others = (0..4).filter(|&other| other != node as u64);
        assert_eq!(
            committed,
            others.map(|other| (other, 1)).collect::<Vec<_>>()
        );

        let owners_ram = match peers.iter().find(|peer| peer[0] == 2) {
            Some(owner) => owner[2]..owner[2] + owner[3],
            None => 0..1 << 30,
        };
        let runs: Vec<_> = tagged("frames ").map(numbers).collect();
        assert_eq!(runs.iter().map(|run| run[1] - run[0]).sum::<u64>(), 4 * MIB);
        for run in runs {
            let inside = owners_ram.start <= run[0] && run[1] <= owners_ram.end;
            assert!(inside, "node {node}: {run:x?} is not in {owners_ram:x?}");
        }
    }
}

pub fn configuration_space_is_read_without_an_exit_and_shows_stores(pod: &Up) {
    // A virtio device, a peer's port and the peer. Byte 60 is the interrupt line, which none uses.
    let script = r#"
        for function in 00:00.0 01:00.0 02:00.0; do
            space=/sys/bus/pci/devices/0000:$function/config
            printf x | dd of=$space bs=1 seek=60 conv=notrunc status=none
            for _ in $(seq $ROUNDS); do cat $space; done > /tmp/spaces
            dd if=/tmp/spaces bs=1 skip=60 count=1 status=none
        done"#;
    let exits_for = |rounds| {
        let exits = || per_node(&pod.status(), "device_exits")[0];
        let before = exits();
        assert_eq!(
            pod.exec("--on 0", &format!("ROUNDS={rounds}{script}")),
            "xxx"
        );
        exits() - before
    };
    exits_for(1);
    // With an exit for each load, any one of the three would take more.
    let exits = exits_for(16);
    assert!(exits < 1000, "{exits}");
}

/// The soak does this in pods of more shapes.
pub fn four_nodes_of_two_cpus_share_a_file_of_an_odd_size(pod: &Up) {
    const SIZE: u64 = 3 * MIB + 1234;
    let script = format!(
        r#"
        [ $CXLPOD_NODE != 3 ] || ./probe pattern write /dpc/odd {SIZE} 7
        cxlpod barrier
        ./probe pattern verify /dpc/odd {SIZE} 7
        echo $CXLPOD_NODES $(nproc) $(ls /sys/bus/cxl/devices | grep -c ^region)"#
    );
    assert_eq!(pod.exec("", &script).matches("] 4 2 3\n").count(), 4);
    pod.sandbox.probe(&format!("pattern verify odd {SIZE} 7"));
}
