//! Sleeping on an object in a mapped file, until another node changes it.

use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use crate::check::{fails, same};
use crate::pod::Pod;
use crate::sys::pthread::{Barrier, Condition, Mutex, Semaphore};
use crate::sys::{Mapping, process};
use crate::{PAGE, files};

/// Offsets in the file. The objects are in its second page, to tell offsets from addresses.
const COUNT: usize = 0;
const FIRST: usize = PAGE + 64;
const SECOND: usize = PAGE + 256;

/// Runs `body` with a file that all nodes have mapped.
fn with_mapping(pod: Pod, body: impl FnOnce(&Mapping)) {
    pod.on(0, || files::put("objects", [0; 2 * PAGE]));
    let mapping = Mapping::shared(&files::open("objects"), 2 * PAGE);
    process::must_not_hang(|| body(&mapping));
}

/// A case passes without this too, but then may have needed no wake-up.
fn let_the_peers_fall_asleep() {
    thread::sleep(Duration::from_millis(30));
}

pub fn mutex(pod: Pod) {
    with_mapping(pod, |mapping| {
        let (mutex, count) = (Mutex::at(mapping, FIRST), mapping.word(COUNT));
        pod.on(0, || mutex.init(libc::PTHREAD_MUTEX_STALLED));
        for holder in [0, 1] {
            pod.on(holder, || mutex.lock().expect("lock"));
            if pod.node != holder {
                mutex.lock().expect("lock");
            }
            let before = count.load(SeqCst);
            let_the_peers_fall_asleep();
            count.store(before + 1, SeqCst);
            pod.all(|| mutex.unlock());
        }
        same(count.load(SeqCst), 2 * pod.nodes as u64, "increments");
    });
}

pub fn condition(pod: Pod) {
    with_mapping(pod, |mapping| {
        let (mutex, changed) = (Mutex::at(mapping, FIRST), Condition::at(mapping, SECOND));
        let turn = mapping.word(COUNT);
        pod.on(0, || {
            mutex.init(libc::PTHREAD_MUTEX_STALLED);
            changed.init();
        });
        for own in [pod.node, pod.nodes + pod.node] {
            mutex.lock().expect("lock");
            while turn.load(SeqCst) != own as u64 {
                changed.wait(&mutex);
            }
            mutex.unlock();
            let_the_peers_fall_asleep();
            mutex.lock().expect("lock");
            turn.fetch_add(1, SeqCst);
            changed.broadcast();
            mutex.unlock();
        }
        pod.barrier();
        same(turn.load(SeqCst), 2 * pod.nodes as u64, "turns");
    });
}

pub fn semaphore(pod: Pod) {
    with_mapping(pod, |mapping| {
        let (semaphore, round) = (Semaphore::at(mapping, FIRST), mapping.word(COUNT));
        pod.on(0, || semaphore.init());
        for (number, poster) in [(1, 0), (2, 1)] {
            if pod.node == poster {
                let_the_peers_fall_asleep();
                round.store(number, SeqCst);
                (1..pod.nodes).for_each(|_| semaphore.post());
            } else {
                semaphore.wait();
            }
            pod.all(|| same(round.load(SeqCst), number, "the round"));
        }
    });
}

pub fn barrier(pod: Pod) {
    with_mapping(pod, |mapping| {
        let barrier = Barrier::at(mapping, FIRST);
        pod.on(0, || barrier.init(pod.nodes));
        for (round, last) in [0, 1, 0].into_iter().enumerate() {
            let arrivals = mapping.word(COUNT + 8 * round);
            if pod.node == last {
                let_the_peers_fall_asleep();
            }
            arrivals.fetch_add(1, SeqCst);
            barrier.wait();
            same(arrivals.load(SeqCst), pod.nodes as u64, "arrivals");
        }
    });
}

pub fn robust_mutex(pod: Pod) {
    with_mapping(pod, |mapping| {
        let (mutex, is_held) = (Mutex::at(mapping, FIRST), Semaphore::at(mapping, SECOND));
        pod.on(0, || {
            mutex.init(libc::PTHREAD_MUTEX_ROBUST);
            is_held.init();
        });
        let start_holder = || {
            let holder = process::fork(|| {
                mutex.lock().expect("lock");
                is_held.post();
                thread::sleep(Duration::MAX);
            });
            is_held.wait();
            holder
        };
        let inherit = |what| {
            fails(mutex.lock(), libc::EOWNERDEAD, what);
            mutex.make_consistent();
            mutex.unlock();
        };

        match pod.on(0, start_holder) {
            Some(holder) => {
                let_the_peers_fall_asleep();
                holder.kill();
            }
            None if pod.node == 1 => inherit("a mutex whose holder dies during the wait"),
            None => {}
        }
        pod.barrier();
        pod.on(1, || start_holder().kill());
        pod.on(0, || inherit("a mutex whose holder has died"));
        mutex.lock().expect("lock a mutex that is consistent again");
        mutex.unlock();
    });
}
