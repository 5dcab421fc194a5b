//! Feeds one stream of accesses to several machines.

use std::thread;

use rustc_hash::FxHashMap;

use crate::hardware::{Distance, LINE_BYTES, PAGE_BYTES, PAGE_LINES};
use crate::machine::{Machine, Touch};
use crate::{Access, Config, Error, Outcome, Result, Scheme};

/// The accesses that are held at a time.
const BATCH: usize = 1 << 16;
/// The most that the state of the pages may take, in all machines together.
const MAX_STATE_BYTES: usize = 4 << 30;
const REMEDY: &str = "run fewer schemes, and no sweeps";
/// Keeps every clock far from overflow.
const MAX_INSTRUCTIONS: u64 = 1 << 56;

/// Runs the same accesses on each machine, and returns an outcome for each.
///
/// The accesses are read once, and memory grows only with the pages that they touch. The machines
/// share out the cores of this one, which has no effect on the outcomes. No access waits for
/// another's result, as those of [`Workload::simulate`](crate::Workload::simulate) do.
pub fn simulate(
    machines: &[(Scheme, Config)],
    accesses: impl IntoIterator<Item = Result<Access>>,
) -> Result<Vec<Outcome>> {
    let independent = |access: Result<Access>| Ok((access?, 0));
    simulate_dependent(machines, accesses.into_iter().map(independent))
}

/// Each access comes with the load that gave it its address.
pub fn simulate_dependent(
    machines: &[(Scheme, Config)],
    accesses: impl Iterator<Item = Result<(Access, Distance)>>,
) -> Result<Vec<Outcome>> {
    machines.iter().try_for_each(|(_, config)| config.check())?;
    let configs = || machines.iter().map(|(_, config)| config);
    let hosts = configs().map(|config| config.hosts).min();
    let cores = configs().map(|config| config.cores).min();
    let (Some(hosts), Some(cores)) = (hosts, cores) else {
        return Ok(Vec::new());
    };
    let warm_up = configs().map(|config| config.warm_up).max().unwrap_or(0);
    let build = |(scheme, config): &(Scheme, Config)| Machine::new(*scheme, config);
    let mut machines: Vec<_> = machines.iter().map(build).collect();
    let threads = thread::available_parallelism().map_or(1, usize::from);

    let (mut pages, mut room, mut instructions) = (FxHashMap::default(), 0, 0);
    let (mut batch, mut count) = (Vec::with_capacity(BATCH), 0);
    for access in accesses {
        let (access, after) = access?;
        count += 1;
        access.check(hosts, cores).map_err(Error::Accesses)?;
        let (number, next) = (access.address / PAGE_BYTES, pages.len() as u32);
        let page = *pages.entry(number).or_insert(next);
        if page == next {
            if next as usize == room {
                room = make_room(&mut machines, room)?;
                pages
                    .try_reserve(room + 1 - pages.len())
                    .map_err(|_| no_memory(next as usize))?;
            }
            machines.iter_mut().for_each(|it| it.add_page(number));
        }
        instructions += u64::from(access.gap) + 1;
        if instructions > MAX_INSTRUCTIONS {
            let cause = format!("the gaps add up to over {MAX_INSTRUCTIONS} instructions");
            return Err(Error::Accesses(cause));
        }
        batch.push(Touch {
            host: access.host,
            core: access.core,
            write: access.write,
            line: page * PAGE_LINES + (access.address % PAGE_BYTES / LINE_BYTES) as u32,
            gap: access.gap,
            after,
        });
        if batch.len() == BATCH {
            run(&mut machines, &batch, threads);
            batch.clear();
        }
    }
    if warm_up > 0 && count <= warm_up {
        return Err(Error::Accesses(format!(
            "a warm-up of {warm_up} accesses leaves none of the {count} to measure"
        )));
    }
    run(&mut machines, &batch, threads);
    Ok(machines.into_iter().map(Machine::finish).collect())
}

/// Lets machines that have `pages` take more, and returns how many in all. A vector that doubled
/// by itself would ask for twice the limit, and abort the process if it were refused.
fn make_room(machines: &mut [Machine], pages: usize) -> Result<usize> {
    let most = MAX_STATE_BYTES / machines.iter().map(Machine::bytes_per_page).sum::<usize>();
    if pages >= most {
        return Err(Error::Accesses(format!(
            "the footprint is over {most} pages of 4 KiB, the limit for {} simulations at once: \
             {REMEDY}",
            machines.len()
        )));
    }
    let more = (64 + pages / 8).min(most - pages);
    let reserved = machines.iter_mut().try_for_each(|it| it.reserve(more));
    reserved.map_err(|_| no_memory(pages))?;
    Ok(pages + more)
}

fn no_memory(pages: usize) -> Error {
    Error::Accesses(format!(
        "the footprint is over {pages} pages of 4 KiB, and this process can have no more memory \
         (see `ulimit -v`): {REMEDY}"
    ))
}

fn run(machines: &mut [Machine], batch: &[Touch], threads: usize) {
    let run = |share: &mut [Machine]| share.iter_mut().for_each(|machine| machine.run(batch));
    let mut shares = machines.chunks_mut(machines.len().div_ceil(threads));
    let own = shares.next().unwrap_or_default();
    thread::scope(|scope| {
        for share in shares {
            scope.spawn(|| run(share));
        }
        run(own);
    });
}

#[test]
fn an_access_waits_for_the_load_that_gives_its_address() {
    let cycles = |reads: &[(u64, Distance)]| {
        let read = |&(address, after)| {
            let access = Access {
                host: 0,
                core: 0,
                write: false,
                address,
                gap: 0,
            };
            Ok((access, after))
        };
        let machines = [(Scheme::Ideal, Config::default())];
        simulate_dependent(&machines, reads.iter().map(read)).unwrap()[0].cycles
    };
    let miss = cycles(&[(0, 0)]);
    assert_eq!(cycles(&[(0, 0), (64, 1), (128, 1)]), 3 * miss);
    assert_eq!(cycles(&[(0, 0), (64, 0), (128, 2)]), 2 * miss);
    // The second is a hit on a line that is still on its way.
    assert_eq!(cycles(&[(0, 0), (8, 0), (128, 1)]), 2 * miss);
}
