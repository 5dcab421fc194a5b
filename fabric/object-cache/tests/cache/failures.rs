//! Nodes and memory that go away.

use std::panic::{self, AssertUnwindSafe};
use std::time::Duration;

use cxlpod_object_cache::{Error, Link, Options, Record, Simulation, Strategy};

use crate::{clients, cost, pool, read_word, write_word};

fn never_waiting() -> Options {
    let mut options = Options::default();
    options.patience = Duration::ZERO;
    options
}

#[test]
fn an_update_is_all_or_nothing_wherever_its_node_dies() {
    let records = [0, 64].map(|address| Record::new(address, 32));
    let mut outcomes = Vec::new();
    for micros in 0..60 {
        let (pool, mut options) = (pool(Strategy::Always), never_waiting());
        let [mut survivor] = clients(&pool, &options);
        options.link = Some(Link::RDMA);
        let doomed = pool.join(&options).unwrap();
        let mut value = [0; 32];
        records
            .iter()
            .for_each(|&it| survivor.load(it, &mut value).unwrap());

        let (mut simulation, mut client) = (Simulation::default(), doomed.client().unwrap());
        let fill = |values: &mut [&mut [u8]]| values.iter_mut().for_each(|it| it.fill(1));
        let task = simulation.spawn(move || client.update(&records, fill).unwrap());
        simulation.run_for(Duration::from_micros(micros));
        simulation.kill(task);

        survivor.recover(doomed.id()).unwrap();
        outcomes.push(survivor.update(&records, |values| values.concat()).unwrap());
    }
    outcomes.dedup();
    assert_eq!(outcomes, [[0; 64], [1; 64]]);
}

#[test]
fn a_lock_names_its_holder_and_is_free_once_that_is_recovered() {
    let pool = pool(Strategy::Adaptive);
    let [mut survivor] = clients(&pool, &never_waiting());
    let stopped = pool.join(&never_waiting()).unwrap();
    let mut ghost = stopped.client().unwrap();
    ghost.lock(0).unwrap();
    assert!(matches!(survivor.lock(0), Err(Error::Timeout { node }) if node == stopped.id()));
    survivor.recover(stopped.id()).unwrap();
    assert!(matches!(ghost.write(8, &[1; 8]), Err(Error::Expelled)));

    // Neither a late recovery nor the ghost's leaving touches the next node in that place.
    let successor = pool.join(&never_waiting()).unwrap();
    assert_eq!(successor.id().place(), stopped.id().place());
    survivor.recover(stopped.id()).unwrap();
    drop((ghost, stopped));
    assert_eq!(pool.nodes()[1], successor.id());
    successor.client().unwrap().lock(0).unwrap();
    drop(successor);
    survivor.lock(0).unwrap();
}

#[test]
fn a_panic_in_an_update_changes_nothing_and_frees_the_locks() {
    let [mut client] = clients(&pool(Strategy::Adaptive), &never_waiting());
    let records = [Record::new(0, 8)];
    let fail = |values: &mut [&mut [u8]]| {
        values[0].fill(1);
        panic::resume_unwind(Box::new(()));
    };
    assert!(panic::catch_unwind(AssertUnwindSafe(|| client.update(&records, fail))).is_err());
    assert_eq!(
        client.update(&records, |values| values.concat()).unwrap(),
        [0; 8]
    );
}

#[test]
fn no_copy_is_served_while_the_memory_is_away_or_kept_afterwards() {
    let pool = pool(Strategy::Always);
    let [mut client] = clients(&pool, &never_waiting());
    write_word(&mut client, 0, 5);
    pool.set_online(false);
    assert!(matches!(client.read(0, &mut [0; 8]), Err(Error::Offline)));
    assert!(matches!(client.write(0, &[0; 8]), Err(Error::Offline)));
    pool.set_online(true);
    assert_eq!(
        cost(&mut client, |it| assert_eq!(read_word(it, 0), 5)).misses,
        1
    );
}
