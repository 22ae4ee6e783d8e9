//! Restarts that clients do not notice.

use berth_e2e::Setup;
use tokio::net::{TcpListener, TcpStream};

use crate::fixture::{connect_to, leader, start, three_members, until_three_vote};
use crate::load::Load;

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_hands_over_on_sigterm_and_no_request_fails() {
    let (mut cluster, client, locker) = start(three_members()).await;
    let load = Load::start(&locker);
    for _ in 0..3 {
        until_three_vote(&client).await;
        load.advance(20).await;
        let old = leader(&cluster, &client).await;
        let handovers = |log: String| log.matches("handed over the lead").count();
        let before = handovers(cluster.metadata[old].log());
        cluster.metadata[old].stop();
        assert_eq!(handovers(cluster.metadata[old].log()), before + 1);
        load.advance(20).await;
        cluster.metadata[old].start();
    }
    load.finish().await.verify(&locker).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn servers_and_clients_that_were_given_one_member_outlive_it() {
    let (mut cluster, client, _) = start(three_members()).await;
    let only = leader(&cluster, &client).await;
    let address = cluster.metadata[only].address();
    for server in cluster.osds.iter_mut().chain(&mut cluster.gateways) {
        server.set("BERTH_METADATA", &address);
        server.start();
    }
    let locker = connect_to(&cluster, &address).await.locker("data");
    cluster.metadata[only].kill();

    // A node that had lost the leader for good would keep its disk down, and take no write.
    crate::fixture::until_disks_up(&client, 3).await;
    let load = Load::start(&locker);
    load.advance(20).await;
    load.finish().await.verify(&locker).await;

    // The gateway makes a client for each key, and this key is new to it.
    let grant = berth_client::Grant::locker("data", [berth_client::Permission::Read]);
    let key = client.create_key("reader", [grant]).await.unwrap();
    locker.object("a").put("bytes").await.unwrap();
    let mut s3_key = cluster.s3_key();
    (s3_key.id, s3_key.secret) = (key.id().into(), key.secret().into());
    let gateway = cluster.gateways[0].address().parse().unwrap();
    let mut s3 = berth_e2e::s3::Connection::open(gateway, s3_key).unwrap();
    assert_eq!(s3.call("GET", "/data/a", &[]).unwrap(), b"bytes");
}

#[tokio::test]
async fn a_client_dials_again_when_its_first_dial_meets_silence() {
    let cluster = Setup::new().osds(1).start();
    let balancer = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let front = balancer.local_addr().unwrap().to_string();
    let member = cluster.metadata[0].address();
    let balance = async {
        let _never_answered = balancer.accept().await.unwrap();
        loop {
            let (mut client, _) = balancer.accept().await.unwrap();
            let mut server = TcpStream::connect(&member).await.unwrap();
            tokio::spawn(
                async move { tokio::io::copy_bidirectional(&mut client, &mut server).await },
            );
        }
    };
    let status = async { connect_to(&cluster, &front).await.status().await.unwrap() };
    tokio::select! {
        status = status => assert_eq!(status.members.len(), 1),
        () = balance => {}
    }
}
