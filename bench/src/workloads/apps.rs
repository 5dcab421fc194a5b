//! Small programs with the access patterns of the paper's, which no package has. Their data is
//! noise, so their answers mean nothing. Each returns a rate.

use std::fs::{self, File};
use std::hint::black_box;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use super::{BLOCK, PAGE, Random, check, map_words, number, rate};

fn node() -> io::Result<u64> {
    number(&std::env::var("CXLPOD_NODE").unwrap_or_default())
}

/// Each node's every round asks for other data.
fn random() -> io::Result<Random> {
    number(&std::env::var("SEED").unwrap_or_default()).map(Random::new)
}

/// Of 20 operations, 12 read a shared file and 5 look at one. The rest write, append to and delete a
/// file of the node's own, because not every system keeps shared ones coherent.
pub fn file_server(folder: &Path, time: Duration) -> io::Result<f64> {
    let (files, node) = (fs::read_dir(folder)?.count() as u64, node()?);
    let own = folder.with_extension(node.to_string());
    let (mut block, mut random) = (vec![1; BLOCK], random()?);
    let rounds = rate(time, || {
        let mut shared = || folder.join(random.below(files).to_string());
        for _ in 0..12 {
            let (mut file, mut page) = (File::open(shared())?, 0);
            while let len @ 1.. = file.read(&mut block)? {
                check(&block, page)?;
                page += (len / PAGE) as u64;
            }
        }
        (0..5).try_for_each(|_| fs::metadata(shared()).map(drop))?;
        fs::write(&own, &block)?;
        File::options()
            .append(true)
            .open(&own)?
            .write_all(&block[..4 * PAGE])?;
        fs::remove_file(&own)
    });
    Ok(rounds? * 20.0)
}

/// A mixture of experts over mapped weights: for a token, each layer multiplies by 6 of its 64.
pub fn inference(path: &str, time: Duration) -> io::Result<f64> {
    const LAYERS: usize = 9;
    const EXPERTS: usize = 64;
    let weights = map_words(&File::open(path)?)?;
    let experts: Vec<_> = weights
        .chunks_exact(weights.len() / (LAYERS * EXPERTS))
        .collect();
    let (mut state, mut random) = ([1u64; 256], random()?);
    rate(time, || {
        for layer in experts.chunks_exact(EXPERTS) {
            for expert in (0..6).map(|_| layer[random.below(EXPERTS as u64) as usize]) {
                for (at, row) in expert.chunks_exact(state.len()).enumerate() {
                    let products = row.iter().zip(&state).map(|(a, b)| a.wrapping_mul(*b));
                    state[at % state.len()] = products.fold(1, u64::wrapping_add);
                }
            }
        }
        black_box(&state);
        Ok(())
    })
}

/// A best-first search of a graph on disk. A page is a vertex: its number, a vector of 128 bytes, and
/// for each of 16 neighbours a number and a short code of the vector.
pub fn neighbours(path: &str, time: Duration) -> io::Result<f64> {
    const HOPS: usize = 64;
    let file = File::open(path)?;
    let vertices = file.metadata()?.len() / PAGE as u64;
    let (mut page, mut random) = ([0; PAGE], random()?);
    rate(time, || {
        let query: [u8; 128] = std::array::from_fn(|_| random.word() as u8);
        let distance = |vector: &[u8]| -> u32 {
            vector
                .iter()
                .zip(query)
                .map(|(a, b)| u32::from(a.abs_diff(b)).pow(2))
                .sum()
        };
        let mut frontier = std::collections::BTreeSet::from([(0, random.below(vertices))]);
        let (mut visited, mut nearest) = (Vec::new(), u32::MAX);
        while visited.len() < HOPS
            && let Some((_, vertex)) = frontier.pop_first()
        {
            if visited.contains(&vertex) {
                continue;
            }
            visited.push(vertex);
            file.read_exact_at(&mut page, vertex * PAGE as u64)?;
            check(&page, vertex)?;
            nearest = nearest.min(distance(&page[8..]));
            for [number, code] in page[8 + query.len()..]
                .as_chunks::<8>()
                .0
                .as_chunks()
                .0
                .iter()
                .take(16)
            {
                frontier.insert((distance(code), u64::from_le_bytes(*number) % vertices));
            }
        }
        black_box(nearest);
        Ok(())
    })
}
