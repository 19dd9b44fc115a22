from graphslam.factors.graph import Graph as Graph
from graphslam.model.graph import MADE_IDS as MADE_IDS
from graphslam.model.graph import additions as additions
from graphslam.model.graph import with_tables as with_tables
