//! Connections are few, and a server that has too many lets the right ones go.

use berth_client::{Bytes, Grant, LockerOptions, Permissions, gateway};
use berth_e2e::{Server, Setup};
use berth_protocol::metadata::{Message, Query, query};
use berth_transport::{Connection, Credentials};
use berth_types::codec::encode;
use futures_util::{StreamExt, stream};

use crate::fixture::{create_locker, start, until_disks_up};
use crate::wire::credentials;

/// More than a server keeps.
const TOO_MANY: usize = 4200;

fn open_files(server: &Server) -> usize {
    std::fs::read_dir(format!("/proc/{}/fd", server.process().id())).unwrap().count()
}

async fn ping(connection: &Connection) -> berth_client::Result<()> {
    let header = encode(&Message::Query(Query::Ping(query::Ping)));
    connection.call(header.into(), Bytes::new()).await.map(drop)
}

#[tokio::test(flavor = "multi_thread")]
async fn unproven_connections_and_a_hoarders_give_way_to_a_node_the_admin_and_a_neighbour() {
    berth_e2e::allow_many_files();
    let (mut cluster, client, _) = start(Setup::new().osds(1).without_tls()).await;
    let address = cluster.metadata[0].address();
    let key_of = async |name: &str| {
        create_locker(&client, name, LockerOptions::new()).await;
        credentials(
            &client.create_key(name, [Grant::locker(name, Permissions::all())]).await.unwrap(),
        )
    };
    let dial = async |who: &Credentials| Connection::dial(&address, None, who).await.unwrap();
    let neighbour = dial(&key_of("neighbour").await).await;

    for who in [Credentials::Anonymous, key_of("hoarder").await] {
        ping(&neighbour).await.unwrap();
        let open = async |_| {
            let connection = dial(&who).await;
            _ = ping(&connection).await;
            connection
        };
        let _held: Vec<_> =
            stream::iter(0..TOO_MANY).map(open).buffer_unordered(16).collect().await;
        assert!(open_files(&cluster.metadata[0]) < TOO_MANY);
        ping(&neighbour).await.unwrap();
        cluster.osds[0].kill();
        cluster.osds[0].start();
        until_disks_up(&cluster.client().await, 1).await;
    }
}

#[tokio::test]
async fn many_keys_and_lockers_share_a_few_connections() {
    const TENANTS: usize = 100;
    let (cluster, client, _) = start(Setup::new().osds(2)).await;
    let servers = || cluster.metadata.iter().chain(&cluster.osds);
    let before: Vec<_> = servers().map(open_files).collect();
    let mut clients = Vec::new();
    for number in 0..TENANTS {
        let name = format!("tenant-{number}");
        create_locker(&client, &name, LockerOptions::new().replicas(2)).await;
        let key =
            client.create_key(&name, [Grant::locker(&name, Permissions::all())]).await.unwrap();
        let object = clients
            .push_mut(gateway::as_key(&client, &key, None).unwrap())
            .locker(&name)
            .object("a");
        object.put(name.clone()).await.unwrap();
        assert_eq!(object.get().await.unwrap(), name);
    }
    for (server, before) in servers().zip(before) {
        let added = open_files(server).saturating_sub(before);
        assert!(added < TENANTS / 4, "{added} more files are open");
    }
}
