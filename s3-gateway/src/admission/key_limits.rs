//! How many requests one access key may have under way.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::error::{Result, refuse};

const REQUESTS_MAX: usize = 1024;
const FUNCTION_READS_MAX: usize = 4;
const LARGE_XML_BODIES_MAX: usize = 4;

pub struct KeyLimits {
    requests: Arc<Semaphore>,
    function_reads: Arc<Semaphore>,
    large_xml_bodies: Arc<Semaphore>,
}

impl KeyLimits {
    pub fn new() -> Self {
        Self {
            requests: Semaphore::new(REQUESTS_MAX).into(),
            function_reads: Semaphore::new(FUNCTION_READS_MAX).into(),
            large_xml_bodies: Semaphore::new(LARGE_XML_BODIES_MAX).into(),
        }
    }

    /// Admits a request at once, or refuses it.
    pub fn admit(&self) -> Result<OwnedSemaphorePermit> {
        match self.requests.clone().try_acquire_owned() {
            Ok(permit) => Ok(permit),
            Err(_) => refuse!(SlowDown, "this key has {REQUESTS_MAX} requests under way"),
        }
    }

    /// Waits for a turn to read through a function. Few run at once, as the output of each may wait
    /// in memory.
    pub async fn function_read_turn(&self) -> OwnedSemaphorePermit {
        turn(&self.function_reads).await
    }

    /// Waits for a turn to read an XML body of megabytes, which is parsed in memory.
    pub async fn large_xml_turn(&self) -> OwnedSemaphorePermit {
        turn(&self.large_xml_bodies).await
    }
}

async fn turn(turns: &Arc<Semaphore>) -> OwnedSemaphorePermit {
    turns.clone().acquire_owned().await.expect("the semaphore is never closed")
}
