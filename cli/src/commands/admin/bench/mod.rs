//! `berth bench`.

mod load;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use berth_client::{Bytes, Client, ErrorKind, Locker};
use clap::{Args, Subcommand};
use serde_json::json;

use self::load::Measured;
use crate::input::location;
use crate::output::Output;
use crate::units;

/// The payload is held in memory.
const SIZE_MAX_BYTES: u64 = 1 << 30;
/// `read` draws its objects from a uniform sample of this many.
const NAMES_MAX: usize = 1_000_000;

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth locker create bench
  berth bench write --locker bench --size 4Ki --clients 32 --seconds 10
  berth bench read --locker bench --size 4Ki --json
  berth locker delete bench --force")]
pub enum Bench {
    /// Write new objects under bench/SIZE/, and leave them there
    #[command(after_help = "Example:\n  berth bench write --locker bench --size 4Mi --clients 8")]
    Write(Settings),
    /// Read at random the objects that `bench write` left at this size
    #[command(after_help = "Example:\n  berth bench read --locker bench --size 4Mi --clients 8")]
    Read(Settings),
}

#[derive(Args)]
pub struct Settings {
    /// A locker that exists
    #[arg(long, value_parser = location::locker)]
    locker: String,
    /// The size of each object, up to 1Gi
    #[arg(long, default_value = "4Ki", value_parser = units::size)]
    size: u64,
    /// How many requests are in flight
    #[arg(long, value_name = "N", default_value_t = 32)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=4096))]
    clients: u16,
    /// How long to start new requests
    #[arg(long, value_name = "TIME", default_value = "10", value_parser = units::duration)]
    seconds: Duration,
}

impl Bench {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let (Self::Write(settings) | Self::Read(settings)) = &self;
        ensure!(settings.size <= SIZE_MAX_BYTES, "--size is at most 1Gi");
        ensure!(!settings.seconds.is_zero(), "--seconds must be above 0");
        let locker = client.locker(&settings.locker);
        let (operation, measured) = match self {
            Self::Write(_) => ("write", settings.write(locker).await?),
            Self::Read(_) => ("read", settings.read(locker).await?),
        };
        let printed = settings.report(operation, &measured, output).await;
        match measured.first_error {
            Some(first) => {
                let failed = units::count(measured.errors, "request");
                Err(anyhow::Error::new(first).context(format!("{failed} failed, the first with")))
            }
            None => printed,
        }
    }
}

impl Settings {
    fn prefix(&self) -> String {
        format!("bench/{}/", self.size)
    }

    async fn write(&self, locker: Locker) -> Result<Measured> {
        let mut payload = vec![0; self.size as usize];
        rand::fill(&mut payload[..]);
        let payload = Bytes::from(payload);
        let prefix = format!("{}{:08x}-", self.prefix(), rand::random::<u32>());
        load::measure(self.clients, self.seconds, move |number| {
            let object = locker.object(format!("{prefix}{number}"));
            let payload = payload.clone();
            async move { object.put(payload).await.map(drop) }
        })
        .await
    }

    async fn read(&self, locker: Locker) -> Result<Measured> {
        let names = Arc::new(self.sample(&locker).await?);
        let size = self.size;
        load::measure(self.clients, self.seconds, move |_| {
            let object = locker.object(&*names[rand::random_range(..names.len())]);
            async move {
                let mut reader = object.open(..).await?;
                let mut read = 0;
                while let Some(bytes) = reader.next_bytes().await? {
                    read += bytes.len() as u64;
                }
                if read != size {
                    let message = format!("{} has {read} bytes, not {size}", object.name());
                    return Err(ErrorKind::Other.because(message));
                }
                Ok(())
            }
        })
        .await
    }

    async fn sample(&self, locker: &Locker) -> Result<Vec<Box<str>>> {
        let mut objects = locker.objects(&self.prefix());
        let mut names = Vec::new();
        let mut seen = 0usize;
        while let Some(object) = objects.next().await? {
            seen += 1;
            if names.len() < NAMES_MAX {
                names.push(object.name.into());
            } else if let Some(name) = names.get_mut(rand::random_range(..seen)) {
                *name = object.name.into();
            }
        }
        ensure!(
            !names.is_empty(),
            "there is nothing to read: first run `berth bench write --locker {} --size {}`",
            self.locker,
            self.size
        );
        Ok(names)
    }

    async fn report(&self, operation: &str, measured: &Measured, output: Output) -> Result<()> {
        let Self { size, clients, .. } = *self;
        let ops = measured.latencies_us.len();
        let errors = measured.errors;
        let seconds = measured.elapsed.as_secs_f64();
        let ops_per_s = ops as f64 / seconds;
        let mib_per_s = ops_per_s * size as f64 / f64::from(1 << 20);
        let [p50, p99, max] =
            [0.5, 0.99, 1.0].map(|rank| measured.latencies_us.value_at_quantile(rank) as f64 / 1e3);
        let json = json!({
            "operation": operation, "size": size, "clients": clients, "seconds": seconds,
            "ops": ops, "ops_per_s": ops_per_s, "mib_per_s": mib_per_s,
            "p50_ms": p50, "p99_ms": p99, "max_ms": max, "errors": errors,
            "ops_each_second": measured.each_second,
        });
        let done = units::count(ops, operation);
        let size = units::show_size(size);
        let lines = [
            format!("{done} of {size} in {seconds:.1} s, {clients} at a time"),
            format!("throughput  {ops_per_s:.0} ops/s, {mib_per_s:.1} MiB/s"),
            format!("latency     p50 {p50:.2} ms, p99 {p99:.2} ms, max {max:.2} ms"),
            format!("errors      {errors}"),
        ];
        output.lines(json, lines).await
    }
}
