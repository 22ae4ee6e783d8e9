//! A dataset kept in a map of lists: a list of samples for each split, a label on each sample, and
//! a query by label.
//!
//! With `berth dev` running:
//!
//! ```text
//! source .berth/env
//! berth locker create demo
//! cargo run -p berth-client --example dataset -- demo
//! ```

use berth_client::{Attributes, Client, Config, Criterion, Filter, Result};

const SPLITS: [(&str, usize); 2] = [("train", 30), ("test", 9)];
const LABELS: [&str; 3] = ["cat", "dog", "fox"];

#[tokio::main]
async fn main() -> Result<()> {
    let client = Client::connect(Config::from_env()?).await?;
    let locker = client.locker(std::env::args().nth(1).unwrap_or_else(|| "demo".into()));

    let dataset = locker.map("animals");
    dataset.get_or_create().await?;
    for (split, count) in SPLITS {
        let names: Vec<_> = (0..count).map(|n| format!("animals/{split}/{n:04}")).collect();
        for (name, label) in names.iter().zip(LABELS.into_iter().cycle()) {
            // The bytes and the label appear in one step: nobody sees a sample without its label.
            let attributes = Attributes::new().with("label", label);
            locker.object(name).put_with(format!("a picture of a {label}"), attributes).await?;
        }
        let samples = locker.list(format!("animals/{split}"));
        samples.get_or_create().await?;
        samples.insert(names).await?;
        dataset.insert(split, samples.name()).await?;
    }

    // A reader needs only the map's name.
    for (split, count) in SPLITS {
        let samples = dataset.get(split).await?.expect("the split was inserted above");
        let mut foxes = samples.query(Filter::All(vec![Criterion::equals("label", "fox")]));
        let mut found = 0;
        while let Some(sample) = foxes.next().await? {
            assert_eq!(locker.object(sample.name).get().await?, "a picture of a fox");
            found += 1;
        }
        assert_eq!(found, count / LABELS.len());
        println!("{split}: {found} of {} samples are foxes", samples.info().await?.len);
    }
    client.close().await;
    Ok(())
}
