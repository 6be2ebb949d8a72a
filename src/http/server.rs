//! The two listeners of a node.

use std::{
    net::{SocketAddr, TcpListener},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use actix_http::HttpService;
use actix_server::Server;
use actix_service::{IntoServiceFactory, Service, ServiceFactory, fn_factory, fn_service, map_config};
use actix_web::{App, HttpResponse, dev::AppConfig, web::Data};
use anyhow::Context;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpStream;

use super::{
    connection::{Connection, Terms},
    exchange::Door,
    routes,
};
use crate::node::Node;

pub fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listen = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(4096)?;
        std::io::Result::Ok(socket.into())
    };
    listen().with_context(|| format!("cannot listen on {address}; stop what uses it, or choose another address"))
}

/// The caller stops the server through its handle.
pub fn serve(node: &Arc<Node>, public: TcpListener, internal: TcpListener) -> std::io::Result<Server> {
    let settings = node.site.config().server.clone();
    let workers = settings.workers.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    let door = |is_public| {
        Data::new(Door { node: node.clone(), is_public, in_flight: Default::default(), drill: Default::default() })
    };
    let (public_door, internal_door) = (door(true), door(false));
    let (keep_alive, request_timeout) = (settings.keep_alive, settings.request_timeout);

    let public_service = move || {
        let door = public_door.clone();
        fn_factory(move || {
            let door = door.clone();
            async move {
                let app = App::new().app_data(door.clone()).configure(routes::public);
                let app = app.into_factory().new_service(AppConfig::default()).await?;
                let terms = Terms { node: door.node.clone(), http: Default::default(), keep_alive, request_timeout };
                let worker = Rc::new((terms, app));
                Ok::<_, ()>(fn_service(move |stream: TcpStream| {
                    let worker = worker.clone();
                    async move {
                        let (terms, app) = &*worker;
                        let answer = async |request| {
                            app.call(request).await.map_or_else(HttpResponse::from_error, HttpResponse::from)
                        };
                        Connection::new(terms, stream).serve(answer).await;
                        Ok::<_, ()>(())
                    }
                }))
            }
        })
    };
    let server =
        Server::build().workers(workers).disable_signals().shutdown_timeout(15).max_concurrent_connections(100_000);
    let stopping = server.graceful_shutdown_signal();
    let internal_service = move || {
        // Peers keep their connections busy, which would hold a stopping node for the whole timeout.
        let stopping = stopping.clone();
        let closes_connections = move || {
            let stopping = stopping.clone();
            async move { stopping.notified().await }
        };
        let app = App::new().app_data(internal_door.clone()).configure(routes::internal);
        let http = HttpService::build()
            .keep_alive(Duration::from_secs(75))
            .client_request_timeout(request_timeout)
            .graceful_shutdown_signal(closes_connections)
            .tcp_nodelay(true);
        http.finish(map_config(app, |()| AppConfig::default())).tcp()
    };
    Ok(server.listen("public", public, public_service)?.listen("internal", internal, internal_service)?.run())
}
