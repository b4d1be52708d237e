//! Against PostgreSQL.

use std::fs;

use serde_json::json;
use tokio_postgres::{NoTls, SimpleQueryMessage};

use super::*;
use crate::service::{Service, block_on};

fn postgres() -> Service {
    let mut service = Service::unprivileged();
    service.home.write("password", "p@ss");
    service
        .run("initdb", "-D data -U me --pwfile password -A scram-sha-256 -E UTF8 --no-locale -N");
    let args = format!(
        "-D data -h 127.0.0.1 -p {} --unix_socket_directories= --fsync=off --shared_buffers=16MB \
         --dynamic_shared_memory_type=mmap -l --ssl_cert_file=../cert.pem --ssl_key_file=../key.pem",
        service.port
    );
    service.start("postgres", &args);
    eventually("PostgreSQL", || query(&service, "").ok());
    service
}

fn url(service: &Service) -> String {
    format!("postgres://me:p%40ss@127.0.0.1:{}/postgres", service.port)
}

fn sink(service: &Service, parameters: &str, more: &str) -> String {
    format!("type = 'postgres'\nurl = '{}{parameters}'\n{more}", url(service))
}

/// Its first column is JSON.
fn query(service: &Service, sql: &str) -> Result<Vec<Value>, tokio_postgres::Error> {
    block_on(async {
        let (client, connection) = tokio_postgres::connect(&url(service), NoTls).await?;
        tokio::spawn(connection);
        let rows =
            client.simple_query(sql).await?.into_iter().filter_map(|message| match message {
                SimpleQueryMessage::Row(row) => serde_json::from_str(row.get(0)?).ok(),
                _ => None,
            });
        Ok(rows.collect())
    })
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn a_database_that_is_killed_under_load_stores_each_event_once_and_in_order() {
    let mut database = postgres();
    let site = Site::new(&config(&sink(&database, "", "")));
    let server = site.serve();
    let first_cursors = fs::read(site.path("data/sinks.json")).unwrap();
    let ledger = database.kill_under_load(&server, Service::restart);
    let events = || query(&database, "SELECT event FROM burstline_events ORDER BY seq").unwrap();
    let confirmed = audit(&site, &ledger, events).confirmed;

    drop(server);
    site.write("data/sinks.json", first_cursors);
    await_delivered(&site.serve(), confirmed);
    assert!(audit(&site, &ledger, events).is_clean());
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn rows_arrive_over_tls_with_typed_columns_unless_they_cannot_be_stored() {
    let database = postgres();
    let check = |sink: String| Site::new(&config(&sink)).run(&["check", "--connect"]);
    check(sink(&database, "?sslmode=verify-full", "")).fails("UnknownIssuer");
    check(sink(&database, "", "password = 'other'")).fails("password authentication failed");
    check(sink(&database, "", "table = 'nowhere.sbd'")).fails("schema \"nowhere\" does not exist");
    let secure = format!("table = 'public.user'\n{}", database.ca_file());
    let site = Site::new(&decoded(&sink(&database, "?application_name=x", &secure)));
    assert!(site.run(&["check", "--connect"]).ok().contains("can be created"));
    assert!(query(&database, "TABLE public.user").is_err());

    let server = site.serve();
    send_hostile(&server);
    let storable = HOSTILE.replace('\0', "");
    send_text(&server, 1, &storable);
    await_delivered(&server, 2);
    let sql = "SELECT json_build_array(imei, type, session_status, session_time = to_timestamp(1767607198),
               encode(payload, 'hex'), records#>'{0,data,text}') FROM public.user ORDER BY seq";
    let rows = query(&database, sql).unwrap();
    assert_eq!(rows[0], json!(["300234990000001", "mo", 0, true, hex::encode(HOSTILE), null]));
    assert_eq!(rows[1][5], storable);
    let letter = &await_dead_letters(&server, 1)[0];
    assert_eq!(letter["event"]["records"][0]["data"]["text"], HOSTILE);
    assert!(letter["reason"].to_string().contains("cannot be converted to text"), "{letter}");
    let sql = "SELECT to_json(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid)
               WHERE application_name = 'x'";
    assert_eq!(query(&database, sql).unwrap(), [true]);
}

/// Has the sink create `burstline_events`, with one row.
fn create_table(database: &Service) {
    let site = Site::new(&config(&sink(database, "", "")));
    let server = site.serve();
    server.send(0, "first");
    await_delivered(&server, 1);
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn a_statement_that_times_out_on_a_lock_is_cancelled() {
    let database = postgres();
    create_table(&database);
    let (address, waiting) = (url(&database), "SELECT pid FROM pg_locks WHERE NOT granted");
    let holder = std::thread::spawn(move || {
        block_on(async {
            let (client, connection) = tokio_postgres::connect(&address, NoTls).await.unwrap();
            tokio::spawn(connection);
            client.batch_execute("BEGIN; LOCK burstline_events; SELECT pg_sleep(600)").await
        })
    });
    let holders = "FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    eventually("the lock", || query(&database, &format!("SELECT pid {holders}")).unwrap().pop());

    let more = format!("timeout = '2s'\n{}", database.ca_file());
    let site = Site::new(&config(&sink(&database, "", &more)));
    site.run(&["check", "--connect"]).fails("timeout");
    eventually("the check to leave", || {
        query(&database, waiting).unwrap().is_empty().then_some(())
    });
    let server = site.serve();
    server.send(1, "a");
    for _ in 0..2 {
        let pid = eventually("an insert to wait", || query(&database, waiting).unwrap().pop());
        let backend = format!("SELECT pid FROM pg_stat_activity WHERE pid = {pid}");
        eventually("its end", || query(&database, &backend).unwrap().is_empty().then_some(()));
    }
    query(&database, &format!("SELECT pg_terminate_backend(pid) {holders}")).unwrap();
    holder.join().unwrap().unwrap_err();
    await_delivered(&server, 1);
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn a_role_that_only_inserts_fills_a_partitioned_table_once() {
    let database = postgres();
    create_table(&database);
    let sql = "CREATE TABLE parts (LIKE burstline_events INCLUDING IDENTITY,
                   PRIMARY KEY (id, revision, received_at)) PARTITION BY RANGE (received_at);
               CREATE ROLE writer LOGIN PASSWORD 'p@ss'; GRANT INSERT ON parts TO writer";
    query(&database, sql).unwrap();
    let site = Site::new(&config(&sink(&database, "", "table = 'parts'\nusername = 'writer'")));
    site.run(&["check", "--connect"]).ok();
    let server = site.serve();
    let first_cursors = fs::read(site.path("data/sinks.json")).unwrap();
    server.send(1, "a");
    assert!(await_failure(&server).contains("no partition"));
    query(&database, "CREATE TABLE rest PARTITION OF parts DEFAULT").unwrap();
    await_delivered(&server, 1);

    drop(server);
    site.write("data/sinks.json", first_cursors);
    await_delivered(&site.serve(), 1);
    assert_eq!(query(&database, "SELECT count(*) FROM parts").unwrap(), [1]);
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn a_conflict_with_another_event_is_a_dead_letter() {
    let database = postgres();
    create_table(&database);
    query(&database, "CREATE UNIQUE INDEX ON burstline_events (imei) INCLUDE (id, revision)")
        .unwrap();
    let site = Site::new(&config(&sink(&database, "", "")));
    let server = site.serve();
    server.send(1, "a");
    server.send(1, "b");
    assert!(await_dead_letters(&server, 1)[0]["reason"].to_string().contains("duplicate key"));
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn a_limit_of_the_database_makes_events_wait_and_one_of_an_index_does_not() {
    let database = postgres();
    create_table(&database);
    let sql = "CREATE FUNCTION stop() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                   RAISE 'not accepting commands to avoid wraparound' USING ERRCODE = '54000';
               END $$;
               CREATE TRIGGER stop BEFORE INSERT ON burstline_events EXECUTE FUNCTION stop();
               CREATE INDEX ON burstline_events (event)";
    query(&database, sql).unwrap();
    let site = Site::new(&config(&sink(&database, "", "")));
    let server = site.serve();
    server.send(1, "a");
    assert!(await_failure(&server).contains("wraparound"));
    query(&database, "DROP FUNCTION stop CASCADE").unwrap();
    assert_eq!(await_delivered(&server, 1)["dead_letters"], 0);

    // Random bytes do not compress, so the event is too large for the index.
    server.send(1, rand::random_iter().take(1900).collect::<Vec<u8>>());
    assert!(await_dead_letters(&server, 1)[0]["reason"].to_string().contains("index row size"));
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn a_self_signed_certificate_is_trusted_only_when_it_is_pinned() {
    let mut database = postgres();
    // As the manual of PostgreSQL makes it.
    let new = "req -new -x509 -days 2 -nodes -text -subj /CN=localhost";
    database.run("openssl", &format!("{new} -out cert.pem -keyout key.pem"));
    database.run("openssl", &format!("{new} -out other.pem -keyout other.key"));
    database.kill();
    database.restart();
    eventually("PostgreSQL", || query(&database, "").ok());
    let check = |trusted: &str| {
        let sink = sink(&database, "", &database.ca_file().replace("ca.pem", trusted));
        Site::new(&config(&sink.replace("127.0.0.1", "localhost"))).run(&["check", "--connect"])
    };
    check("cert.pem").ok();
    check("other.pem").fails("put that very certificate in `ca_file`");
}
