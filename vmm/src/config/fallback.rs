//! Falling back to `--cache per-node` when the user's kernel cannot load DPC.

use cxlpod_images::BuildDpc;

use super::{BootFiles, Cache, PodConfig};
use crate::base::error::{BootError, Error, Result};
use crate::base::stdio::say;

/// Fills the cache with what such a pod boots. That is slow in the carrier, so it is done outside.
pub(crate) fn prepare(config: &PodConfig) -> Result<()> {
    config.software.image()?;
    match BootFiles::of(config, BuildDpc::Again) {
        Ok(_) => Ok(()),
        Err(failure) => reason_to_fall_back(config, failure).map(drop),
    }
}

/// Runs `boot`, and once more without DPC if that is what failed and the user allows it.
pub(crate) fn falling_back<T>(
    config: &PodConfig,
    boot: impl Fn(&PodConfig) -> Result<T, BootError>,
) -> Result<T> {
    let problem = match boot(config) {
        Ok(pod) => return Ok(pod),
        Err(failure) => reason_to_fall_back(config, failure)?,
    };
    say(format_args!(
        "falling back to --cache per-node, because DPC cannot load: {problem}"
    ));
    let mut config = config.clone();
    config.cache = Cache::PerNode;
    boot(&config).map_err(|failure| failure.error)
}

/// Why DPC did not load, if the pod may go on without it. Otherwise the error for the user.
fn reason_to_fall_back(config: &PodConfig, failure: BootError) -> Result<String> {
    let BootError { error, dpc_problem } = failure;
    // If our own kernel does not take the module, that is a fault, and must not be hidden.
    let is_users_kernel = config.software.kernel.is_some();
    let Some(problem) = dpc_problem.filter(|_| is_users_kernel && config.policy().is_some()) else {
        return Err(error);
    };
    if config.software.may_fall_back && config.needs_dpc().is_none() {
        return Ok(problem);
    }
    let cache = format!("--cache {}", config.cache);
    let option = config.needs_dpc().unwrap_or(&cache);
    let fix = "this kernel can run with --cache per-node";
    Err(Error::Host(format!("{error}\n{option} needs DPC; {fix}")))
}

#[cfg(test)]
mod tests {
    use std::path::PathBuf;

    use super::*;

    fn failure(dpc_problem: Option<&str>) -> BootError {
        BootError {
            error: Error::Guest("node 0 did not boot".into()),
            dpc_problem: dpc_problem.map(String::from),
        }
    }

    #[test]
    fn only_a_users_kernel_without_dpc_falls_back_and_only_if_allowed() {
        let outcome = |kernel: Option<&str>, allowed, dpc_problem| {
            let mut config = PodConfig::default();
            config.software.kernel = kernel.map(PathBuf::from);
            config.software.may_fall_back = allowed;
            let booted = falling_back(&config, |config| match config.cache {
                Cache::Strong => Err(failure(dpc_problem)),
                cache => Ok(cache),
            });
            booted.ok()
        };
        assert_eq!(outcome(Some("k"), true, Some("no")), Some(Cache::PerNode));
        assert_eq!(outcome(Some("k"), false, Some("no")), None);
        assert_eq!(outcome(Some("k"), true, None), None);
        assert_eq!(outcome(None, true, Some("no")), None);
    }

    #[test]
    fn another_failure_with_the_same_words_does_not_fall_back() {
        let mut config = PodConfig::default();
        config.software.kernel = Some("k".into());
        config.software.may_fall_back = true;
        let said = "node 0: cannot mount /logs/cannot load DPC: why: Not a directory";
        let booted = falling_back(&config, |config| match config.cache {
            Cache::Strong => Err(Error::Guest(said.into()).into()),
            _ => Ok(()),
        });
        assert!(matches!(booted, Err(Error::Guest(it)) if it == said));
    }

    #[test]
    fn a_policy_of_dpc_rules_out_falling_back_and_is_named() {
        let mut config = PodConfig::default();
        config.software.kernel = Some("k".into());
        config.software.may_fall_back = true;
        config.migrate = crate::config::Migrate::On;
        let booted = falling_back(&config, |config| match config.cache {
            Cache::Strong => Err(failure(Some("no"))),
            _ => Ok(()),
        });
        let said = booted.unwrap_err().to_string();
        assert!(said.contains("--migrate needs DPC"), "{said}");
    }
}
