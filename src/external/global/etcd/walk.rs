//! Goes through a large range a window at a time, because etcd visits every key up to a range's end whatever its limit.

use super::{after_all, messages::RangeReply};

/// Visiting so many keys costs less than another round trip.
const FEW: u64 = 20_000;

/// Its keys are without the range's prefix.
#[derive(Clone, Debug, Default)]
pub struct Walk {
    pub from: Vec<u8>,
    /// About how many keys are still to come. 0 while that is not known.
    left: u64,
    /// The window has the keys that share so many bits with `from`.
    depth: usize,
}

fn shared_bits(a: &[u8], b: &[u8]) -> usize {
    let bytes = a.iter().zip(b).take_while(|(a, b)| a == b).count();
    8 * bytes + a.get(bytes).zip(b.get(bytes)).map_or(0, |(a, b)| (a ^ b).leading_zeros() as usize)
}

impl Walk {
    pub fn starting_at(from: Vec<u8>) -> Self {
        Self { from, ..Self::default() }
    }

    pub fn read(text: &str) -> Option<Self> {
        let mut words = text.split(' ');
        let from = hex::decode(words.next()?).ok()?;
        Some(Self { from, left: words.next()?.parse().ok()?, depth: words.next()?.parse().ok()? })
    }

    pub fn text(&self) -> String {
        format!("{} {} {}", hex::encode(&self.from), self.left, self.depth)
    }

    /// Of the window. `None` stands for that of the range.
    pub fn end(&self) -> Option<Vec<u8>> {
        let mut last = self.from.clone();
        last.resize(self.depth.div_ceil(8), 0);
        *last.last_mut().filter(|_| self.left > FEW)? |= (1 << (self.depth.next_multiple_of(8) - self.depth)) - 1;
        Some(after_all(&last)).filter(|end| !end.is_empty())
    }

    /// The rest after a reply for the window. No window is narrower than `deepest`.
    pub fn after(&self, reply: &RangeReply, prefix: usize, deepest: usize) -> Option<Self> {
        let end = self.end();
        let left = if end.is_some() { self.left } else { reply.count as u64 }.saturating_sub(reply.pairs.len() as u64);
        match reply.pairs.first().zip(reply.pairs.last()).filter(|_| reply.more) {
            Some((first, last)) => {
                let (first, last) = (first.key.get(prefix..)?, last.key.get(prefix..)?);
                let depth = shared_bits(first, last).saturating_sub(2).min(deepest);
                Some(Self { from: [last, &[0]].concat(), left, depth })
            }
            None => {
                let depth = self.depth.saturating_sub(if reply.pairs.is_empty() { 4 } else { 1 });
                end.map(|from| Self { from, left, depth })
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::{super::messages::Pair, *};

    const PAGE: usize = 500;

    /// How many keys etcd would visit, and in how many calls.
    fn cost_of_reading(mut keys: Vec<Vec<u8>>) -> (usize, usize) {
        keys.sort();
        let (mut next, mut read, mut cost) = (Some(Walk::default()), Vec::new(), (0, 0));
        while let Some(walk) = next {
            let place = |bound: &Vec<u8>| keys.partition_point(|key| key < bound);
            let window = &keys[place(&walk.from)..walk.end().as_ref().map_or(keys.len(), place)];
            let pairs = window.iter().take(PAGE).map(|key| Pair { key: key.clone(), value: Vec::new() }).collect();
            let reply =
                RangeReply { pairs, more: window.len() > PAGE, count: window.len() as i64, ..Default::default() };
            next = walk.after(&reply, 0, usize::MAX).map(|next| Walk::read(&next.text()).unwrap());
            read.extend(reply.pairs.into_iter().map(|pair| pair.key));
            cost = (cost.0 + window.len(), cost.1 + 1);
        }
        assert!(read == keys);
        cost
    }

    #[test]
    fn every_key_is_read_once_and_visited_a_few_times() {
        const KEYS: usize = 300_000;
        let mut random = StdRng::seed_from_u64(1);
        let digests: Vec<[u8; 12]> = (0..KEYS).map(|_| random.random()).collect();
        let owners = digests.iter().map(|digest| format!("1798000000000:{}", hex::encode(digest)).into());
        let pools =
            digests.iter().map(|digest| [&[[0xFF; 4], [7; 4], [8; 4]][digest[11] as usize % 3], &digest[..]].concat());
        for keys in [owners.collect(), pools.collect()] {
            // Without windows, each key is visited 300 times.
            let (visits, calls) = cost_of_reading(keys);
            assert!(visits < 30 * KEYS && calls < 2 * KEYS / PAGE, "{visits} visits in {calls} calls");
        }
    }
}
