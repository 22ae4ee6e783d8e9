//! As many lockers as a cluster can have, and twice as many keys, all in use through the gateway.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use berth_client::{AccessKey, Client, Grant, LockerOptions, Permissions};
use berth_e2e::s3::Head;
use futures_util::future::join_all;

use super::s3::CLIENTS;
use super::{Flooder, prepare_each};
use crate::neighbours::fault::Result;
use crate::neighbours::http::S3;
use crate::neighbours::loads::Load;
use crate::neighbours::tenant::{random_bytes, s3_key};
use crate::neighbours::victims::SMALL_BYTES;
use crate::report::count;

const LOCKERS: usize = 10_000;
const KEYS: usize = 20_000;

/// A key, and the path of the object that it uses.
struct User {
    key: AccessKey,
    path: String,
}

/// Each key in turn puts an object and gets it, until both succeed. When all have, it starts again.
pub async fn lockers_and_keys(flooder: &Flooder) -> Result {
    let users = create_users(flooder, &flooder.tenant.admin().await?).await?;
    let bytes = random_bytes(SMALL_BYTES);
    let next_turn = Cell::new(0);
    let served = Cell::new(0);
    let put_and_get = async |s3: &mut S3, user: &User| {
        s3.set_key(s3_key(&user.key));
        s3.call(Head::new("PUT", &user.path), &bytes).await?;
        s3.call(Head::new("GET", &user.path), &[]).await
    };
    flooder.has_work_left.store(true, Relaxed);
    flooder.begin().await;
    let began = Instant::now();
    let client = async |_| {
        let mut s3 = flooder.tenant.s3();
        loop {
            let turn = next_turn.replace(next_turn.get() + 1);
            while flooder.count(put_and_get(&mut s3, &users[turn % users.len()])).await.is_none() {}
            if turn < users.len() && served.replace(served.get() + 1) + 1 == users.len() {
                let keys = count(users.len() as f64);
                let remark = format!("all {keys} keys in {:.0} s", began.elapsed().as_secs_f64());
                flooder.tally.lock().remark = Some(remark);
                flooder.has_work_left.store(false, Relaxed);
            }
        }
    };
    // A trial has fewer keys and as many clients, and so is shorter.
    join_all((0..CLIENTS).map(client)).await;
    Ok(())
}

/// The loads' own lockers are deleted first, so that the victims' and these make up the full count.
async fn create_users(flooder: &Flooder, admin: &Client) -> Result<Vec<User>> {
    let mut kept = 0;
    for locker in admin.lockers().collect().await? {
        if Load::all().any(|load| load.tenant_name() == locker.name) {
            admin.force_delete_locker(&locker.name).await?;
        } else {
            kept += 1;
        }
    }
    let create_locker = async |number| {
        let name = format!("crowd-{number}");
        let options = LockerOptions::new().owner(Some(format!("crowd/{name}")));
        Ok(admin.create_locker(&name, options).await?.name)
    };
    let lockers = prepare_each(flooder.scaled(LOCKERS - kept), create_locker).await?;
    let create_user = async |number: usize| {
        let locker = &lockers[number % lockers.len()];
        let grant = Grant::locker(locker, Permissions::all());
        let key = admin.create_key(&format!("crowd-{number}"), [grant]).await?;
        Ok(User { key, path: format!("/{locker}/{number}") })
    };
    prepare_each(flooder.scaled(KEYS), create_user).await
}
