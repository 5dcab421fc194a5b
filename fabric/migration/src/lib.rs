//! The majority vote that decides which host a page belongs with.
//!
//! The policy is that of "PIPM: Partial and Incremental Page Migration for Multi-host CXL
//! Disaggregated Shared Memory". As in Boyer and Moore's algorithm, a host wins a page once its
//! accesses lead those of all the others together by a threshold. It keeps the page until the
//! others have used up that lead.
//!
//! A [`Vote`] has no clock and moves nothing. Its user keeps one for each page and acts on the
//! verdicts. One that cannot act, or whose pages always have an owner, calls [`Vote::reset`].
//!
//! ```
//! use cxlpod_migration::{Threshold, Verdict, Vote};
//!
//! let (mut vote, threshold) = (Vote::default(), Threshold::new(2).unwrap());
//! let verdicts = [0, 1, 1, 1, 0, 2].map(|host| vote.cast(host, threshold));
//! assert_eq!(verdicts[3], Some(Verdict::Won));
//! assert_eq!(verdicts[5], Some(Verdict::Revoked));
//! ```

/// The lead that wins a page.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct Threshold(u8);

impl Threshold {
    /// The paper's.
    pub const DEFAULT: Self = Self(8);
    /// What the six bits of the global counter hold.
    pub const MAX: Self = Self(63);

    /// `None` unless `lead` is from 1 to [`MAX`](Self::MAX).
    pub fn new(lead: u8) -> Option<Self> {
        (1..=Self::MAX.0).contains(&lead).then_some(Self(lead))
    }

    /// In accesses.
    pub const fn get(self) -> u8 {
        self.0
    }
}

/// What the four bits of the winner's local counter hold.
const WINNERS_MAX_LEAD: u8 = 15;

/// What an access decided.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Verdict {
    /// The host that made the access has won the page.
    Won,
    /// The winner has lost the page, and the vote is open again.
    Revoked,
}

/// The vote on one page.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
pub struct Vote {
    leader: u8,
    lead: u8,
    is_won: bool,
}

impl Vote {
    /// Counts one access by `host`.
    pub fn cast(&mut self, host: u8, threshold: Threshold) -> Option<Verdict> {
        if self.lead == 0 {
            self.leader = host;
        }
        if host != self.leader {
            self.lead -= 1;
            if self.lead > 0 {
                return None;
            }
            return std::mem::take(self).is_won.then_some(Verdict::Revoked);
        }
        self.lead += 1;
        let wins = !self.is_won && self.lead >= threshold.0;
        self.is_won |= wins;
        if self.is_won {
            self.lead = self.lead.min(WINNERS_MAX_LEAD);
        }
        wins.then_some(Verdict::Won)
    }

    /// The host that has won the page and not lost it since.
    pub fn winner(&self) -> Option<u8> {
        self.is_won.then_some(self.leader)
    }

    /// Forgets every access, and the winner.
    pub fn reset(&mut self) {
        *self = Self::default();
    }
}

#[cfg(test)]
mod tests {
    use std::iter::repeat_n;

    use super::Verdict::{Revoked, Won};
    use super::*;

    /// Each verdict, with the number of the access that brought it.
    fn verdicts(lead: u8, hosts: impl IntoIterator<Item = u8>) -> Vec<(usize, Verdict)> {
        let (mut vote, threshold) = (Vote::default(), Threshold::new(lead).unwrap());
        let cast = |(number, host)| Some((number, vote.cast(host, threshold)?));
        (1..).zip(hosts).filter_map(cast).collect()
    }

    #[test]
    fn a_page_follows_its_user() {
        let hosts = repeat_n(31, 8).chain(repeat_n(0, 16));
        assert_eq!(verdicts(8, hosts), [(8, Won), (16, Revoked), (24, Won)]);
    }

    #[test]
    fn a_winner_saves_up_no_more_than_its_counter_holds() {
        for lead in [1, 8, 16, 63] {
            let hosts = repeat_n(0, 100).chain(repeat_n(1, 15));
            assert_eq!(verdicts(lead, hosts), [(lead.into(), Won), (115, Revoked)]);
        }
    }

    #[test]
    fn even_use_and_a_mere_half_win_nothing() {
        for round in [[0, 1, 2, 3], [0, 1, 0, 2]] {
            assert_eq!(verdicts(2, round.repeat(1000)), []);
        }
    }

    #[test]
    fn a_winner_has_led_all_the_others_together_by_the_threshold() {
        let mut random = fastrand::Rng::with_seed(1);
        let hosts: Vec<_> = (0..20_000).map(|_| random.u8(..4).min(2)).collect();
        let wins = verdicts(8, hosts.clone()).into_iter();
        let wins: Vec<_> = wins.filter(|&(_, verdict)| verdict == Won).collect();
        assert!(wins.len() > 10);
        for (number, _) in wins {
            let mut lead = 0;
            assert!(hosts[..number].iter().rev().any(|&host| {
                lead += if host == hosts[number - 1] { 1 } else { -1 };
                lead == 8
            }));
        }
    }

    #[test]
    fn thresholds_fit_the_counter() {
        let fits = [0, 1, 63, 64].map(|lead| Threshold::new(lead).is_some());
        assert_eq!(fits, [false, true, true, false]);
    }
}
