use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use hopbound_rpc::live::{Errand, Pull};
use hopbound_rpc::{Authority, Right};
use tempfile::TempDir;

use super::*;

const DAY: Duration = Duration::from_secs(24 * 3600);

/// A CA with two nodes and the client `reader`.
pub(super) struct Folder(pub(super) TempDir, Authority);

impl Folder {
    pub(super) fn new() -> Self {
        let (dir, expires) = (tempfile::tempdir().unwrap(), SystemTime::now() + 100 * DAY);
        let authority = Authority::create(dir.path()).unwrap();
        (0..2).for_each(|server| assert!(authority.add_node(server, expires).unwrap()));
        authority.add_client("reader", &[Right::Read], expires).unwrap();
        Self(dir, authority)
    }

    fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn secure(&self, cluster: &Cluster) -> Cluster {
        cluster.clone().with_tls(self.0.path()).with_identity("reader")
    }

    fn trust(&self, other: &Self) {
        let both = [self, other].map(|own| std::fs::read(own.file("ca.crt")).unwrap());
        std::fs::write(self.file("ca.crt"), both.concat()).unwrap();
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.file(name)).unwrap()
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.file(name), contents).unwrap();
    }

    /// A folder with the same holders, whatever becomes of them here.
    fn duplicate(&self) -> Self {
        let dir = tempfile::tempdir().unwrap();
        for file in self.0.path().read_dir().unwrap().flatten() {
            copy(&file.path(), &dir.path().join(file.file_name()));
        }
        let authority = Authority::open(dir.path()).unwrap();
        Self(dir, authority)
    }

    /// A revocation list of `name` alone. This folder stays as it is.
    fn list_of(&self, name: &str) -> String {
        let other = self.duplicate();
        other.1.revoke(name).unwrap();
        other.read("revoked.crl")
    }
}

fn copy(from: &Path, to: &Path) {
    std::fs::copy(from, to).unwrap();
}

#[test]
fn a_node_is_served_at_any_size_and_pulls_only_its_own_log() {
    let (folder, ([listener, _], plain)) = (Folder::new(), ports());
    let cluster = folder.secure(&plain);
    let _server = start(0, &cluster, listener).unwrap();
    assert_eq!(ask(&cluster, 0), served());

    let node = Peer::new(1, &cluster);
    for len in [0, 100, 16 << 10, 70_000, 20 << 20, 5] {
        assert!(node.call(0, Request::Catalog(len)) == Ok(page(len)));
        let large = Request::Live(1, Errand::Graph(vec![7; len as usize]));
        assert_eq!(node.call(0, large), Err(served()));
    }
    let (own, restored_homes, stamp, applied, from, patience_micros) = Default::default();
    let pull = |peer| {
        Errand::Pull(Pull { peer, own, restored_homes, stamp, applied, from, patience_micros })
    };
    assert_eq!(node.call(0, Request::Live(1, pull(1))), Err(served()));
    says(node.call(0, Request::Live(1, pull(2))).unwrap_err(), "not that of server 2");
}

#[test]
fn a_dialler_checks_which_server_it_has_reached() {
    let (folder, ([listener, _], plain)) = (Folder::new(), ports());
    let cluster = folder.secure(&plain);
    let _server = start(1, &cluster, listener).unwrap();
    says(ask(&cluster, 0), "server 1 answers there");
    says(Peer::new(1, &cluster).call(0, Request::Status).unwrap_err(), "server 1 answers there");
}

#[test]
fn tls_on_one_side_only_is_named() {
    let (folder, ([first, second], plain)) = (Folder::new(), ports());
    let secure = folder.secure(&plain);
    let _servers = [start(0, &secure, first).unwrap(), start(1, &plain, second).unwrap()];
    for (cluster, server, cause) in [(&plain, 0, "requires TLS"), (&secure, 1, "runs without TLS")]
    {
        assert!(matches!(ask(cluster, server), Error::Refused(_)));
        says(ask(cluster, server), cause);
        says(Peer::new(1 - server, cluster).call(server, Request::Status).unwrap_err(), cause);
    }
}

#[test]
fn another_clusters_certificate_is_refused_both_ways_until_its_ca_is_trusted() {
    let (ours, theirs, ([listener, _], plain)) = (Folder::new(), Folder::new(), ports());
    let _server = start(0, &ours.secure(&plain), listener).unwrap();
    says(ask(&theirs.secure(&plain), 0), "its certificate is from another CA");
    theirs.trust(&ours);
    says(ask(&theirs.secure(&plain), 0), "refuses our certificate, which is from another CA");
    let stranger = Peer::new(1, &theirs.secure(&plain));
    says(stranger.call(0, Request::Status).unwrap_err(), "from another CA");
    ours.trust(&theirs);
    eventually(|| ask(&theirs.secure(&plain), 0) == served());
}

#[test]
fn revoking_ends_every_certificate_of_a_name_without_a_restart() {
    let (folder, stolen, ([listener, _], plain)) = (Folder::new(), Folder::new(), ports());
    let _server = start(0, &folder.secure(&plain), listener).unwrap();
    for name in ["ca.crt", "reader.crt", "reader.key"] {
        copy(&folder.file(name), &stolen.file(name));
    }
    folder.1.renew("reader", SystemTime::now() + DAY).unwrap();
    for holder in [&folder, &stolen] {
        assert_eq!(ask(&holder.secure(&plain), 0), served());
    }
    ["reader", "node-1"].iter().for_each(|name| folder.1.revoke(name).unwrap());
    eventually(|| ask(&stolen.secure(&plain), 0) != served());
    says(ask(&stolen.secure(&plain), 0), "which has been revoked");

    folder.1.add_client("reader", &[Right::Admin], SystemTime::now() + DAY).unwrap();
    assert_eq!(ask(&folder.secure(&plain), 0), served());
}

#[test]
fn every_list_in_the_file_counts_however_they_were_joined() {
    let holders = Folder::new();
    let [reader, node] = ["reader", "node-1"].map(|name| holders.list_of(name));
    for lists in [
        format!("{node}{reader}"),
        format!("{reader}{node}"),
        format!("{}{reader}", node.trim_end()),
        format!("\u{feff}{node}\u{feff}{reader}").replace('\n', "\r\n"),
    ] {
        let (strict, ([first, second], plain)) = (holders.duplicate(), ports());
        strict.write("revoked.crl", lists);
        let _strict = start(0, &strict.secure(&plain), first).unwrap();
        says(ask(&holders.secure(&plain), 0), "which has been revoked");
        let _revoked = start(1, &holders.secure(&plain), second).unwrap();
        let dialler = Peer::new(0, &strict.secure(&plain));
        says(dialler.call(1, Request::Status).unwrap_err(), "its certificate has been revoked");
    }
}

#[test]
fn revoking_keeps_what_every_earlier_list_has() {
    let (holders, theirs, ([listener, _], plain)) = (Folder::new(), Folder::new(), ports());
    holders.1.add_client("third", &[], SystemTime::now() + DAY).unwrap();
    holders.trust(&theirs);
    theirs.trust(&holders);
    let ours = holders.duplicate();
    let lists = [theirs.list_of("reader"), ours.list_of("node-1"), ours.list_of("reader")];
    ours.write("revoked.crl", lists.concat());
    ours.1.revoke("third").unwrap();
    assert_eq!(ours.read("revoked.crl").matches("BEGIN").count(), 2);

    let _server = start(0, &ours.secure(&plain), listener).unwrap();
    for (folder, name) in [(&theirs, "reader"), (&holders, "reader"), (&holders, "third")] {
        says(ask(&folder.secure(&plain).with_identity(name), 0), "which has been revoked");
    }
    assert_eq!(ask(&theirs.secure(&plain).with_identity("node-1"), 0), served());
}

#[test]
fn a_list_that_is_damaged_behind_a_good_one_is_named() {
    let folder = Folder::new();
    let [good, later] = ["node-1", "reader"].map(|name| folder.list_of(name));
    let refusal = || {
        let ([listener], plain) = ports();
        start(0, &folder.secure(&plain), listener).err().expect("the file is refused")
    };
    for (damaged, cause) in [
        (later[..100].into(), "block 2 is damaged or cut short"),
        (later[30..].into(), "has lost its BEGIN line"),
        (Vec::from_iter(later.encode_utf16().flat_map(u16::to_le_bytes)), "binary or UTF-16"),
    ] {
        folder.write("revoked.crl", [good.as_bytes(), &damaged].concat());
        says(refusal(), cause);
    }
    std::fs::remove_file(folder.file("revoked.crl")).unwrap();
    std::os::unix::fs::symlink("elsewhere", folder.file("revoked.crl")).unwrap();
    says(refusal(), "cannot read the revocation list");
}

#[test]
fn of_several_keys_in_a_file_the_certificates_own_is_used() {
    let (folder, ([listener], plain)) = (Folder::new(), ports());
    folder.write("node-0.key", folder.read("node-1.key") + &folder.read("node-0.key"));
    let _server = start(0, &folder.secure(&plain), listener).unwrap();
    assert_eq!(ask(&folder.secure(&plain), 0), served());
}

#[test]
fn a_mistake_in_the_files_is_named_at_the_start() {
    type Mistake = fn(&Folder);
    let mistakes: [(Mistake, &str); 6] = [
        (|own| own.1.renew("node-0", SystemTime::now() - DAY).unwrap(), "has expired"),
        (|own| std::fs::remove_file(own.file("node-0.key")).unwrap(), "cannot read the key"),
        (|own| copy(&own.file("node-1.key"), &own.file("node-0.key")), "is not the key of"),
        (|own| copy(&own.file("node-1.crt"), &own.file("node-0.crt")), "not that of server 0"),
        (|own| copy(&Folder::new().file("ca.crt"), &own.file("ca.crt")), "another CA"),
        (|own| std::fs::write(own.file("revoked.crl"), "?").unwrap(), "no revocation list"),
    ];
    for (mistake, cause) in mistakes {
        let (folder, ([listener], plain)) = (Folder::new(), ports());
        mistake(&folder);
        says(start(0, &folder.secure(&plain), listener).err().unwrap(), cause);
    }
}

#[test]
fn an_endless_handshake_is_cut_off_by_its_length() {
    let (folder, ([listener], plain)) = (Folder::new(), ports());
    let (cluster, mut options) = (folder.secure(&plain), options());
    options.patience = 10 * PATIENT;
    let server = Server::start(Arc::new(Mock::default()), 0, &cluster, listener, options).unwrap();
    let mut stream = TcpStream::connect(server.address()).unwrap();
    // A record of 16 KiB, which begins a ClientHello of 60 KiB.
    stream.write_all(&[&[22, 3, 1, 64, 0, 1, 0, 240, 0][..], &[0; 9000]].concat()).unwrap();
    stream.set_read_timeout(Some(PATIENT)).unwrap();
    stream.read_to_end(&mut Vec::new()).unwrap();
    assert_eq!(ask(&cluster, 0), served());
}
