//! Chooses the partitions that a node should own. Each node computes this from the same leases. If
//! two disagree for a moment, the lease's compare-and-set decides.

/// A node's fair share of `partitions`, if it is the `rank`th of `nodes`.
pub fn quota(partitions: usize, nodes: usize, rank: usize) -> usize {
    partitions / nodes + usize::from(rank < partitions % nodes)
}

/// Keeps as much of `held` as the quota allows, and adds the rest from `free`. Nodes start at
/// different indexes of `free`, so that they seldom choose the same partition.
pub fn choose(
    held: &[usize],
    free: &[usize],
    nodes: usize,
    rank: usize,
    partitions: usize,
) -> Vec<usize> {
    let (before, after) = free.split_at(free.len() * rank / nodes);
    let all = held.iter().chain(after).chain(before).copied();
    let mut chosen: Vec<_> = all.take(quota(partitions, nodes, rank)).collect();
    chosen.sort_unstable();
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lets each node act in turn, twice. Returns how many partitions changed their owner.
    fn settle(owners: &mut [Option<usize>], nodes: &[usize]) -> usize {
        let before = owners.to_vec();
        owners.iter_mut().for_each(|owner| *owner = owner.filter(|node| nodes.contains(node)));
        for (rank, node) in nodes.iter().enumerate().cycle().take(2 * nodes.len()) {
            let with =
                |owner| (0..owners.len()).filter(|at| owners[*at] == owner).collect::<Vec<_>>();
            let held = with(Some(*node));
            let chosen = choose(&held, &with(None), nodes.len(), rank, owners.len());
            held.iter().for_each(|at| owners[*at] = None);
            chosen.iter().for_each(|at| owners[*at] = Some(*node));
        }
        for node in nodes {
            let count = owners.iter().filter(|owner| **owner == Some(*node)).count();
            assert!(count.abs_diff(owners.len() / nodes.len()) <= 1, "{owners:?}");
        }
        assert!(owners.iter().all(Option::is_some), "{owners:?}");
        owners.iter().zip(before).filter(|(now, then)| **now != *then).count()
    }

    #[test]
    fn partitions_are_shared_evenly_and_few_move() {
        let mut owners = [None; 16];
        assert_eq!(settle(&mut owners, &[1]), 16);
        assert_eq!(settle(&mut owners, &[1, 2]), 8);
        assert_eq!(settle(&mut owners, &[1, 2, 3]), 5);
        assert_eq!(settle(&mut owners, &[1, 2, 3]), 0);
        assert_eq!(settle(&mut owners, &[2, 3]), 6);
        settle(&mut owners, &(0..20).collect::<Vec<_>>());
    }
}
