// A robot that needs nothing of graphslam but its proto files. It drives a square and closes the loop.
// Run `graphslam serve`, and then: npm install && node robot.js [HOST:PORT]
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import loader from "@grpc/proto-loader";

const includeDirs = [fileURLToPath(new URL("../../proto", import.meta.url))];
const definition = loader.loadSync("graphslam/v1/maps.proto", { includeDirs, longs: Number });
const { MapService } = grpc.loadPackageDefinition(definition).graphslam.v1;
const address = process.argv[2] ?? "127.0.0.1:7526";
const service = new MapService(address, grpc.credentials.createInsecure(), {
  "grpc.enable_http_proxy": 0,
});

const name = "maps/square";
await promisify(service.createMap.bind(service))({ mapId: "square", map: { dimension: 2 } }).catch(
  (error) => {
    if (error.code !== grpc.status.ALREADY_EXISTS) throw error;
  },
);

const link = (kind, from, to, measurements) => ({
  kind,
  poses: { indices: [from] },
  otherPoses: { indices: [to] },
  measurements,
  information: [100, 0, 0, 100, 0, 1000], // the upper triangle
});
const steps = [0, 1, 2, 3].map((k) => link("KIND_ODOMETRY", k, k + 1, [2, 0, 1.6]));
const factors = [...steps, link("KIND_RELATIVE_POSE", 0, 4, [0, 0, 0])];

// Running this twice adds nothing: the server knows a batch by its robot and sequence number.
const stream = service.streamBatches();
factors.forEach((factor, k) => {
  stream.write({ parent: name, batch: { robot: "node", sequence: k + 1, factors: [factor] } });
});
stream.end();
let revision = 0;
for await (const acknowledgement of stream) revision = acknowledgement.revision;

const watch = service.watchMap();
watch.write({ name, robot: "node" });
for await (const { estimate, corrections } of watch) {
  if (estimate.revision < revision) {
    watch.write({}); // ask for the next state
  } else {
    console.log(JSON.stringify(corrections[0]));
    break;
  }
}
watch.on("error", () => {}).cancel();
service.close();
