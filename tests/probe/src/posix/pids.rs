//! A process id stands for one process in the whole pod.

use std::{fs, process, thread};

use crate::board::Board;
use crate::pod::Pod;

/// How far a node goes to reach a peer's id. Nodes that count from the same start stay closer.
const REACH: u32 = 2000;

pub fn differ(pod: Pod) {
    let own = process::id();
    let texts = Board::new(pod, "board").gather(&own.to_string());
    let mut peers: Vec<u32> = texts.iter().map(|text| crate::number(text)).collect();
    peers.remove(pod.node);

    let mut id = own;
    loop {
        assert!(
            !peers.contains(&id),
            "expected ids that no peer has, saw {id} on two nodes"
        );
        if !peers.iter().any(|peer| (id..id + REACH).contains(peer)) {
            break;
        }
        id = thread::spawn(thread_id).join().expect("join");
    }
}

fn thread_id() -> u32 {
    let path = fs::read_link("/proc/thread-self").expect("readlink");
    crate::number(&path.file_name().expect("an id").to_string_lossy())
}
