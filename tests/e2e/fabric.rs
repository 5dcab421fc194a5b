//! The machine that a node finds itself in.

use crate::harness::{MIB, Sandbox};

/// Prints, for each peer, its serial number, whether its region is committed, and where that is.
const PEERS: &str = r#"
    cd /sys/bus/cxl/devices
    echo count $(ls -d mem* | wc -l) $(ls -d region* | wc -l)
    for region in region*; do
        endpoint=$(dirname $(readlink -f $(cat $region/target0)))
        echo peer $(cat $endpoint/uport/serial $region/commit $region/resource $region/size)
    done
"#;

fn numbers(line: &str) -> Vec<u64> {
    let words = line.split(' ').map(|word| word.trim_start_matches("0x"));
    words
        .map(|word| u64::from_str_radix(word, 16).unwrap())
        .collect()
}

#[test]
fn each_peer_is_a_cxl_region_that_holds_the_pages_it_owns() {
    let sandbox = Sandbox::new();
    sandbox.probe(&format!("pattern write file {} 1", 4 * MIB));
    let script = format!(
        r#"
        [ $CXLPOD_NODE != 2 ] || cat /dpc/file > /dev/null
        cxlpod barrier
        ./probe frames /dpc/file | sed 's/^/frames /'
        dmesg --level=warn,err,crit,alert,emerg | sed 's/^/log /'
        dmesg | grep -i cxl | grep -iE 'fail|\<error|unable' | sed 's/^/log /'
        {PEERS}"#
    );
    let run = sandbox.run("", &script);
    for node in 0..4 {
        let lines = run.lines_of(node);
        let tagged = |tag| lines.iter().filter_map(move |line| line.strip_prefix(tag));
        assert_eq!(tagged("log ").collect::<Vec<_>>(), [""; 0]);
        assert_eq!(tagged("count ").collect::<Vec<_>>(), ["3 3"]);

        let mut peers: Vec<_> = tagged("peer ").map(numbers).collect();
        peers.sort();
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

#[test]
fn pods_of_every_shape_share_a_file_of_an_odd_size() {
    const SIZE: u64 = 3 * MIB + 1234;
    for (nodes, cpus) in [(1, 1), (2, 2), (4, 2), (8, 1)] {
        let sandbox = Sandbox::new();
        let script = format!(
            r#"
            [ $((CXLPOD_NODE + 1)) != $CXLPOD_NODES ] || ./probe pattern write /dpc/file {SIZE} 7
            cxlpod barrier
            ./probe pattern verify /dpc/file {SIZE} 7
            echo $CXLPOD_NODES $(nproc) $(ls /sys/bus/cxl/devices | grep -c ^region)"#
        );
        let run = sandbox.run(
            &format!("--nodes {nodes} --cpus {cpus} --memory 128M"),
            &script,
        );
        let expected = format!("{nodes} {cpus} {}", nodes - 1);
        let answers = run.text().lines().filter(|line| line.ends_with(&expected));
        assert_eq!(answers.count(), nodes, "{run:?}");
        sandbox.probe(&format!("pattern verify file {SIZE} 7"));
    }
}
