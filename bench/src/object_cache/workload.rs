//! Synthetic workloads: the paper's microbenchmark, and one for each of Twitter's cache clusters.

use fastrand::Rng;

const DEFAULT_EXPONENT: f64 = 0.99;
/// Every node may copy every object, and all nodes run in this process.
const OBJECTS: usize = 10_000;
const MOST_BYTES: usize = 64 << 20;

/// A read or a write of one of a workload's objects.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    pub object: u32,
    pub is_write: bool,
}

/// An object's size in the pool: whole words, with room for a version at each end.
pub fn padded(size: usize) -> usize {
    size.next_multiple_of(8).max(16)
}

#[derive(Clone, Copy)]
pub struct Synthetic {
    pub objects: usize,
    pub size: usize,
    pub read_ratio: f64,
    pub exponent: f64,
    pub writes: Writes,
}

/// Which objects are written.
#[derive(Clone, Copy)]
pub enum Writes {
    /// Each as often as it is read, so the hottest has the most writers.
    Skewed,
    /// All equally often.
    Even,
    /// Like `Skewed`, but only every other one.
    Half,
}

impl Synthetic {
    pub const MICRO: Self = Self {
        objects: OBJECTS,
        size: 1024,
        read_ratio: 0.95,
        exponent: DEFAULT_EXPONENT,
        writes: Writes::Skewed,
    };

    /// Each cluster's number and workload.
    pub fn twitter() -> impl Iterator<Item = (u32, Self)> {
        let lines = include_str!("twitter.csv").lines();
        lines.filter(|line| !line.starts_with('#')).map(|line| {
            let mut fields = line.split(',').map(|field| field.parse::<f64>().ok());
            let mut next = || fields.next().flatten();
            let [cluster, key, value, read_ratio] = [(); 4].map(|()| next().expect("a number"));
            let size = padded((key + value) as usize);
            let workload = Self {
                objects: OBJECTS.min(MOST_BYTES / size),
                size,
                read_ratio,
                exponent: next().unwrap_or(DEFAULT_EXPONENT),
                writes: Writes::Skewed,
            };
            (cluster as u32, workload)
        })
    }

    pub fn sizes(&self) -> Vec<usize> {
        vec![self.size; self.objects]
    }

    /// Without end.
    pub fn requests(self, seed: u64) -> impl Iterator<Item = Request> {
        let (mut random, mut total) = (Rng::with_seed(seed), 0.0);
        let accumulate = |rank| {
            total += (rank as f64).powf(-self.exponent);
            total
        };
        let sums: Vec<_> = (1..=self.objects).map(accumulate).collect();
        std::iter::repeat_with(move || {
            let (point, is_write) = (random.f64() * total, random.f64() >= self.read_ratio);
            let object = sums.partition_point(|&sum| sum < point) as u32;
            let object = match self.writes {
                Writes::Even if is_write => random.u32(..self.objects as u32),
                Writes::Half if is_write => object | 1,
                _ => object,
            };
            Request { object, is_write }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clusters_requests_follow_its_statistics() {
        let clusters: Vec<_> = Synthetic::twitter().collect();
        let (number, workload) = clusters[3];
        assert_eq!((clusters.len(), number, workload.size), (53, 4, 2512));
        let requests: Vec<_> = workload.requests(1).take(100_000).collect();
        let count = |is: fn(&Request) -> bool| requests.iter().filter(|it| is(it)).count() as f64;
        assert!((count(|it| it.is_write) / 7000.0 - 1.0).abs() < 0.05);
        let skew = count(|it| it.object == 0) / count(|it| it.object == 1);
        assert!((skew.log2() - 1.1004).abs() < 0.05);
    }
}
