//! The network between nodes.

use crate::harness::Up;

pub fn nodes_reach_each_other_by_name_and_nothing_else(pod: &Up) {
    let script = r#"
        head -c 1M /dev/urandom > /dpc/sent$CXLPOD_NODE
        perl -MIO::Socket::INET -e '
            $previous = ($ENV{CXLPOD_NODE} + 2) % 3; $next = ($previous + 2) % 3; undef $/;
            $listener = IO::Socket::INET->new(LocalPort => 7000, Listen => 1) or die;
            system "cxlpod barrier";
            $out = IO::Socket::INET->new("n$next:7000") or die;
            if (!fork) { open F, "/dpc/sent$ENV{CXLPOD_NODE}"; print $out <F>; exit }
            close $out; $in = $listener->accept; open F, "/dpc/sent$previous";
            print <$in> eq <F> ? "same from " : "other from ", $in->peerhost, "\n";
            system "cxlpod barrier"'
        tail -n +2 /proc/net/route | cut -f 2,3,8"#;
    let run = pod.run(3, script);
    for (node, from) in [(0, 102), (1, 100), (2, 101)] {
        let received = format!("same from 192.168.100.{from}");
        assert_eq!(
            run.lines_of(node),
            [&received, "0064A8C0\t00000000\t00FFFFFF"]
        );
    }
}
