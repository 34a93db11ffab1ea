use super::*;

#[test]
fn a_server_joins_and_moves_by_an_edit_of_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let (path, ([own, first, second], ports)) = (dir.path().join("cluster.toml"), ports());
    let place = |pairs: &[(ServerId, ServerId)]| {
        let pairs = pairs.iter().map(|&(server, port)| (server, ports.address(port).unwrap()));
        Cluster::from_pairs(pairs).unwrap().write(&path).unwrap();
        Cluster::read(&path).unwrap()
    };
    let (client, node) = (place(&[(0, 0)]), Peer::new(0, &place(&[(0, 0)])));
    says(node.call(5, Request::Status).unwrap_err(), "no server 5");
    says(ask(&client, 5), "no server 5");

    for (port, listener) in [(1, first), (2, second)] {
        let _server = start(5, &place(&[(0, 0), (5, port)]), listener).unwrap();
        assert_eq!(ask(&client, 5), served());
        // The link may not yet have noticed that its old connection has ended.
        eventually(|| node.call(5, Request::Status) == Err(served()));
    }
    drop(own);
}
