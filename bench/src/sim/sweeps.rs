//! One parameter at a time, varied around the study's machine.

use cxlpod_sim::{Config, Scheme, Threshold};

use super::Runs;

pub struct Sweep {
    pub parameter: &'static str,
    pub scheme: Scheme,
    pub points: Vec<Point>,
}

pub struct Point {
    pub label: String,
    pub run: usize,
    /// The native scheme, on the same links.
    pub baseline: usize,
}

/// Sets a parameter for a step from -2 to 2, and says to what.
type Vary = fn(&mut Config, i32) -> Option<String>;

const PARAMETERS: [(&str, Vary); 4] = [
    ("link latency", |config, step| {
        config.link_latency = config.link_latency.mul_f64(2f64.powi(step));
        Some(format!("{:?}", config.link_latency))
    }),
    ("link bandwidth", |config, step| {
        config.link_bandwidth = doubled(config.link_bandwidth, step);
        Some(format!("{:.2} GB/s", config.link_bandwidth as f64 / 1e9))
    }),
    ("threshold", |config, step| {
        let lead = doubled(config.threshold.get().into(), step);
        config.threshold = Threshold::new(lead.try_into().ok()?)?;
        Some(lead.to_string())
    }),
    ("table cache size", |config, step| {
        config.global_cache_bytes = doubled(config.global_cache_bytes, 2 * step);
        config.local_cache_bytes = doubled(config.local_cache_bytes, 2 * step);
        let (global, local) = (config.global_cache_bytes, config.local_cache_bytes);
        Some(format!("{global} B + {} KiB", local as f64 / 1024.0))
    }),
];

fn doubled(value: u64, times: i32) -> u64 {
    (value as f64 * 2f64.powi(times)) as u64
}

/// Leaves out the points at which there can be no machine.
pub(super) fn plan(runs: &mut Runs, scheme: Scheme, base: &Config) -> Vec<Sweep> {
    let sweep = |(parameter, vary): (_, Vary)| {
        let point = |step| {
            let (mut config, mut native) = (base.clone(), base.clone());
            let label = vary(&mut config, step)?;
            config.check().ok()?;
            native.link_latency = config.link_latency;
            native.link_bandwidth = config.link_bandwidth;
            Some(Point {
                label,
                run: runs.add(scheme, &config),
                baseline: runs.add(Scheme::Native, &native),
            })
        };
        Sweep {
            parameter,
            scheme,
            points: (-2..=2).filter_map(point).collect(),
        }
    };
    PARAMETERS.map(sweep).into()
}
