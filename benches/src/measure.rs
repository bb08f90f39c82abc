//! Timing contenders in turn, and printing their ratios.

use std::time::Instant;

/// Does its work a given number of times, and returns the nanoseconds that each took.
pub struct Contender {
    pub name: &'static str,
    pub batch: Box<dyn FnMut(usize) -> Vec<u64>>,
}

impl Contender {
    /// Each of `threads` threads does every batch.
    pub fn new(name: &'static str, threads: usize, work: impl Fn() + Sync + 'static) -> Self {
        let batch = move |count| {
            let timed = || (0..count).map(|_| nanoseconds(&work)).collect::<Vec<_>>();
            std::thread::scope(|scope| {
                let others: Vec<_> = (1..threads).map(|_| scope.spawn(timed)).collect();
                let mut times = timed();
                times.extend(others.into_iter().flat_map(|other| other.join().unwrap()));
                times
            })
        };
        Self { name, batch: Box::new(batch) }
    }

    /// `work` returns the nanoseconds of the part that counts.
    pub fn timing(name: &'static str, work: impl Fn() -> u64 + 'static) -> Self {
        Self { name, batch: Box::new(move |count| (0..count).map(|_| work()).collect()) }
    }
}

pub fn nanoseconds(work: impl FnOnce()) -> u64 {
    let start = Instant::now();
    work();
    start.elapsed().as_nanos() as u64
}

pub fn percentiles<const N: usize>(values: impl Iterator<Item = f64>, at: [usize; N]) -> [f64; N] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    at.map(|percent| values[(values.len() - 1) * percent / 100])
}

/// In each round every contender does one batch, in a new order. A ratio is of the times of two
/// batches of one round, so that drift cancels.
pub fn compare(mut contenders: Vec<Contender>, baselines: &[&str], rounds: usize, batch: usize) {
    let mut times = vec![Vec::new(); contenders.len()];
    let mut order: Vec<_> = (0..contenders.len()).collect();
    let mut seed = 1u32;
    for _ in 0..rounds {
        for last in (1..order.len()).rev() {
            seed = seed.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            order.swap(last, (seed >> 16) as usize % (last + 1));
        }
        for &index in &order {
            // Refill the caches that the previous contender emptied.
            (contenders[index].batch)(2);
            times[index].push((contenders[index].batch)(batch));
        }
    }
    let total = |batch: &Vec<u64>| batch.iter().sum::<u64>() as f64;
    for (contender, batches) in contenders.iter().zip(&times) {
        let [median, tail] =
            percentiles(batches.iter().flatten().map(|&ns| ns as f64 / 1e3), [50, 99]);
        print!("  {:<24} median {median:>8.1} µs   p99 {tail:>8.1} µs", contender.name);
        for baseline in baselines {
            let base = &times[contenders.iter().position(|other| other.name == *baseline).unwrap()];
            let ratios = batches.iter().zip(base).map(|(own, base)| total(own) / total(base));
            let [low, middle, high] = percentiles(ratios, [25, 50, 75]);
            print!("   {middle:>7.3} × {baseline} ({low:.3} to {high:.3})");
        }
        println!();
    }
}
