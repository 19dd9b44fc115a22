// The data of scene.py, arranged for drawing.
//
// Points are the poses, the landmarks, and then the places that priors measured. A link is a factor
// of any kind, as a line between two points.

import { unpack } from "./unpacking.js";

const VERSION = 2;
const [MUTED, REJECTED] = [1, 3]; // as in graphslam.Trust

export async function readScene(blob) {
  const data = await unpack(blob);
  if (data.version !== VERSION) throw new Error("The server has been upgraded. Reload this page.");
  return new Scene(data);
}

class Scene {
  constructor(data) {
    Object.assign(this, data);
    this.poseSize = this.dimension === 2 ? 3 : 7;
    this.poseCount = this.poses.stamps.length;
    this.nodeCount = this.ids.length;
    const targets = this.#link();
    this.after = this.#moment("after", this.poses.values, this.landmarks.values, targets);
    this.before = this.solve
      ? this.#moment("before", this.solve.initialPoses, this.solve.initialLandmarks, targets)
      : this.after;
  }

  endsOf(link) {
    return [this.ends[2 * link], this.ends[2 * link + 1]];
  }

  // Returns a link's table of factors, and its row there.
  factor(link) {
    const table = this.factors.findLast((table) => table.first <= link);
    return [table, link - table.first];
  }

  // Returns the covariance of a node's position, or null where it has no finite one.
  covariance(node) {
    const size = this.dimension ** 2;
    const matrix = this.solve?.covariances.subarray(size * node, size * (node + 1));
    return matrix?.every(Number.isFinite) ? matrix : null;
  }

  // Sorts the links into layers, and returns the coordinates that priors measured.
  #link() {
    const count = this.factors.reduce((sum, table) => sum + table.ids.length, 0);
    this.ends = new Int32Array(2 * count);
    this.links = { closures: [], sightings: [], priors: [], rejected: [], muted: [] };
    this.paths = this.robots.map((name) => ({ name, links: [], poses: [] }));
    this.poses.robots.forEach((robot, pose) => this.paths[robot].poses.push(pose));
    const targets = [];
    let link = 0;
    for (const table of this.factors) {
      table.first = link;
      this.ends.set(table.nodes, 2 * link);
      const stride = table.measurements.length / table.ids.length;
      for (let row = 0; row < table.ids.length; row++, link++) {
        this.#layerOf(table, row).push(link);
        if (!table.hasTargets) continue;
        this.ends[2 * link + 1] = this.nodeCount + targets.length / this.dimension;
        targets.push(...table.measurements.subarray(stride * row, stride * row + this.dimension));
      }
    }
    return targets;
  }

  #layerOf(table, row) {
    if (table.trust[row] === REJECTED) return this.links.rejected;
    if (table.trust[row] === MUTED) return this.links.muted;
    if (table.layer === "path") return this.paths[this.poses.robots[table.nodes[2 * row]]].links;
    return this.links[table.layer];
  }

  // A link's misfit is the root mean square of its residual's rows, in standard deviations.
  #moment(when, poses, landmarks, targets) {
    const d = this.dimension;
    const points = new Float64Array(3 * (this.nodeCount + targets.length / d));
    let at = 0;
    for (const [values, stride] of [[poses, this.poseSize], [landmarks, d], [targets, d]]) {
      for (let k = 0; k < values.length; k += stride, at += 3) {
        for (let axis = 0; axis < d; axis++) points[at + axis] = values[k + axis];
      }
    }
    const chi2 = new Float32Array(this.ends.length / 2);
    const misfits = new Float32Array(chi2.length);
    for (const table of this.factors) {
      const own = table[when];
      const rows = own.residuals.length / own.chi2.length;
      chi2.set(own.chi2, table.first);
      misfits.set(own.chi2.map((square) => Math.sqrt(Math.max(square, 0) / rows)), table.first);
    }
    return { when, poses, points, chi2, misfits };
  }
}
