//! The history of claims, which says which customer had a device when a message was stored.
//!
//! The config says who has each device now. When that changes while messages wait in the journal,
//! the former claims are kept, each with the journal offset at which it ended. They are dropped
//! once all messages before that position are decoded.

use std::collections::BTreeMap;
use std::fmt::Write;

use burstline_directip::Imei;
use burstline_log::Offset;
use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use crate::catalog::{Catalog, Pattern};

/// The stored form of the history. It also lists the present claims, so that a start can tell
/// what was changed while the server was stopped.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedClaims {
    /// Each customer's patterns, sorted, with a space after each.
    present: BTreeMap<String, String>,
    /// The claims that have ended, oldest first.
    former: Vec<FormerClaim>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct FormerClaim {
    pattern: Pattern,
    /// The customer that had the pattern, or `None` if no customer claimed it.
    customer: Option<String>,
    until: Offset,
}

impl SavedClaims {
    /// Returns the claims of `catalog`, with no history.
    pub fn of(catalog: &Catalog) -> Self {
        let mut claims: Vec<_> = catalog.all_claims().collect();
        claims.sort_unstable_by_key(|(pattern, _)| *pattern);
        let mut present = BTreeMap::<&str, String>::new();
        for (pattern, customer) in claims {
            write!(present.entry(customer).or_default(), "{pattern} ").expect("a string grows");
        }
        let present = present.into_iter().map(|(name, list)| (name.to_owned(), list)).collect();
        Self { present, former: Vec::new() }
    }

    pub fn has_same_claims_as(&self, other: &Self) -> bool {
        self.present == other.present
    }

    /// Returns the history after a change to `catalog`. The journal's entries from `decoded` to
    /// `end` may still wait for their events.
    pub fn followed_by(
        &self,
        catalog: &Catalog,
        decoded: Offset,
        end: Offset,
    ) -> anyhow::Result<Self> {
        let mut next = Self::of(catalog);
        next.former.extend(self.former.iter().filter(|claim| decoded < claim.until).cloned());
        if decoded >= end || next.has_same_claims_as(self) {
            return Ok(next);
        }
        let mut known = HashSet::default();
        for (customer, patterns) in &self.present {
            for pattern in patterns.split_whitespace() {
                let pattern = pattern.parse()?;
                known.insert(pattern);
                if catalog.claimant(pattern) != Some(customer) {
                    let customer = Some(customer.clone());
                    next.former.push(FormerClaim { pattern, customer, until: end });
                }
            }
        }
        let new = catalog.all_claims().filter(|(pattern, _)| !known.contains(pattern));
        next.former.extend(new.map(|(pattern, _)| FormerClaim {
            pattern,
            customer: None,
            until: end,
        }));
        Ok(next)
    }
}

/// The former claims, ready for look-ups. The default has none.
#[derive(Default)]
pub struct ClaimHistory {
    /// The former claims of each pattern, oldest first.
    former: HashMap<Pattern, Vec<FormerClaim>>,
    last_change: Option<Offset>,
}

impl From<SavedClaims> for ClaimHistory {
    fn from(saved: SavedClaims) -> Self {
        let mut history = Self::default();
        for claim in saved.former {
            history.last_change = history.last_change.max(Some(claim.until));
            history.former.entry(claim.pattern).or_default().push(claim);
        }
        history
    }
}

impl ClaimHistory {
    /// Whether the present claims hold for every journal entry from `offset` on.
    pub fn ends_by(&self, offset: Offset) -> bool {
        self.last_change.is_none_or(|last| last <= offset)
    }

    /// Returns the customer that had the device when the entry at offset `at` was stored.
    pub fn owner<'a>(&'a self, catalog: &'a Catalog, imei: Imei, at: Offset) -> Option<&'a str> {
        Pattern::matching(imei).find_map(|pattern| {
            match self.former.get(&pattern).into_iter().flatten().find(|claim| at < claim.until) {
                Some(claim) => claim.customer.as_deref(),
                None => catalog.claimant(pattern),
            }
        })
    }

    /// Whether the device has had another customer at some offset from `since` on.
    pub fn has_moved(&self, catalog: &Catalog, imei: Imei, since: Offset) -> bool {
        let claims = Pattern::matching(imei).filter_map(|pattern| self.former.get(&pattern));
        claims.flatten().filter(|claim| since < claim.until).any(|claim| {
            self.owner(catalog, imei, claim.until.just_before()) != catalog.owner(imei)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;
    use std::sync::Arc;

    use super::*;
    use crate::config::{Config, Document};

    fn config(customers: &str) -> Arc<Catalog> {
        let text = format!("[customers]\n{customers}");
        Config::from_document(&Document::new(Path::new("test.toml"), text.as_bytes()))
            .unwrap()
            .catalog
    }

    #[test]
    fn each_offset_uses_the_claims_of_its_time_until_it_is_decoded() {
        let at = Offset::start_of;
        let [moved, stayed] = ["300234010000010", "300234020000010"].map(|s| s.parse().unwrap());
        let first = config("a.devices = ['3002*']");
        let second = config("a.devices = ['3002*']\nb.devices = ['300234010000010']");
        let third = config("a.devices = ['30023402*']\nc.devices = ['*']");
        let saved = SavedClaims::of(&first).followed_by(&second, at(0), at(2)).unwrap();
        let saved = saved.followed_by(&third, at(0), at(4)).unwrap();
        let later = saved.followed_by(&third, at(4), at(9)).unwrap();
        assert_eq!(later, SavedClaims::of(&third));

        let history = ClaimHistory::from(saved);
        let owners = |imei| [1, 2, 3, 4].map(|n| history.owner(&third, imei, at(n)).unwrap());
        assert_eq!(owners(moved), ["a", "b", "b", "c"]);
        assert_eq!(owners(stayed), ["a"; 4]);
        assert!(history.has_moved(&third, moved, at(3)));
        assert!(!history.has_moved(&third, moved, at(4)));
        assert!(!history.has_moved(&third, stayed, at(0)));
    }
}
