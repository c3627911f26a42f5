//! The two ways to load a connection: with so many in flight, or at a rate whatever comes back.

use std::time::{Duration, Instant};

use futures_util::FutureExt;

/// Numbered requests on one connection.
pub(crate) trait Requests {
    /// False if there is no such request.
    async fn queue(&mut self, number: usize) -> bool;
    async fn flush(&mut self);
    /// Which request was answered, or else refused for the load. Safe to cancel.
    async fn reply(&mut self) -> Result<usize, usize>;
}

/// Sends until the requests or the time run out, and gives how long each took.
pub(crate) async fn closed_loop(
    requests: &mut impl Requests,
    in_flight: usize,
    limit: Duration,
) -> Vec<Duration> {
    let deadline = Instant::now() + limit;
    let mut sent_at = Vec::new();
    let mut times = Vec::new();
    loop {
        let now = Instant::now();
        while sent_at.len() - times.len() < in_flight
            && now < deadline
            && requests.queue(sent_at.len()).await
        {
            sent_at.push(now);
        }
        if sent_at.len() == times.len() {
            return times;
        }
        requests.flush().await;
        let mut reply = Some(requests.reply().await);
        while let Some(number) = reply {
            times.push(sent_at[number.unwrap()].elapsed());
            reply =
                (times.len() < sent_at.len()).then(|| requests.reply().now_or_never()).flatten();
        }
    }
}

/// Sends them all at a rate. Gives the times of the served and of the refused, from when each was due.
pub(crate) async fn open_loop(
    requests: &mut impl Requests,
    count: usize,
    rate: f64,
) -> [Vec<Duration>; 2] {
    let started = Instant::now();
    let mut sent = 0;
    let mut times = [Vec::new(), Vec::new()];
    let due = |number: usize| started + Duration::from_secs_f64(number as f64 / rate);
    let mut ticks = tokio::time::interval(Duration::from_millis(1));
    while times[0].len() + times[1].len() < count {
        tokio::select! {
            biased;
            reply = requests.reply() => {
                let (Ok(number) | Err(number)) = reply;
                times[usize::from(reply.is_err())].push(due(number).elapsed());
            }
            _ = ticks.tick() => {
                while sent < count && due(sent) <= Instant::now() && requests.queue(sent).await {
                    sent += 1;
                }
                requests.flush().await;
            }
        }
    }
    times
}
