* Forwarding from node 0 to node 3 in 5 slots.
* node 0 is "0"
* node 1 is "1"
* node 2 is "2"
* node 3 is "3"
* send0 is from node 0 to node 1
* send1 is from node 0 to node 1
* send2 is from node 0 to node 2
* send3 is from node 0 to node 3
* send4 is from node 1 to node 2
* send5 is from node 1 to node 3
* send6 is from node 2 to node 1
* send7 is from node 2 to node 3
* limit0 is "budget"
NAME forwarding
ROWS
 N objective
 L limit0
 E flow0_t0
 E flow0_t1
 E flow1_t1
 E flow2_t1
 E flow3_t1
 E flow0_t2
 E flow1_t2
 E flow2_t2
 E flow3_t2
 E flow0_t3
 E flow1_t3
 E flow2_t3
 E flow3_t3
 E flow0_t4
 E flow1_t4
 E flow2_t4
 E flow3_t4
COLUMNS
 send0_t0 limit0 1.0
 send0_t0 flow0_t0 1.0
 send0_t0 flow0_t1 -0.09999999999999998
 send0_t0 flow1_t1 -0.9
 send1_t0 limit0 2.0
 send1_t0 flow0_t0 1.0
 send1_t0 flow0_t1 -0.010000000000000009
 send1_t0 flow1_t1 -0.99
 hold0_t0 flow0_t0 1.0
 hold0_t0 flow0_t1 -1.0
 send2_t1 limit0 1.0
 send2_t1 flow0_t1 1.0
 send2_t1 flow0_t2 -0.4
 send2_t1 flow2_t2 -0.6
 hold0_t1 flow0_t1 1.0
 hold0_t1 flow0_t2 -1.0
 send5_t1 limit0 1.0
 send5_t1 flow1_t1 1.0
 send5_t1 flow1_t2 -0.5
 send5_t1 flow3_t2 -0.5
 hold1_t1 flow1_t1 1.0
 hold1_t1 flow1_t2 -1.0
 hold2_t1 flow2_t1 1.0
 hold2_t1 flow2_t2 -1.0
 hold3_t1 flow3_t1 1.0
 hold3_t1 flow3_t2 -1.0
 hold0_t2 flow0_t2 1.0
 hold0_t2 flow0_t3 -1.0
 send5_t2 limit0 1.0
 send5_t2 flow1_t2 1.0
 send5_t2 flow1_t3 -0.5
 send5_t2 flow3_t3 -0.5
 hold1_t2 flow1_t2 1.0
 hold1_t2 flow1_t3 -1.0
 send7_t2 limit0 1.0
 send7_t2 flow2_t2 1.0
 send7_t2 flow2_t3 -0.35
 send7_t2 flow3_t3 -0.65
 hold2_t2 flow2_t2 1.0
 hold2_t2 flow2_t3 -1.0
 hold3_t2 flow3_t2 1.0
 hold3_t2 flow3_t3 -1.0
 send0_t3 limit0 1.0
 send0_t3 flow0_t3 1.0
 send0_t3 flow0_t4 -0.09999999999999998
 send0_t3 flow1_t4 -0.9
 send1_t3 limit0 2.0
 send1_t3 flow0_t3 1.0
 send1_t3 flow0_t4 -0.010000000000000009
 send1_t3 flow1_t4 -0.99
 hold0_t3 flow0_t3 1.0
 hold0_t3 flow0_t4 -1.0
 hold1_t3 flow1_t3 1.0
 hold1_t3 flow1_t4 -1.0
 send7_t3 limit0 1.0
 send7_t3 flow2_t3 1.0
 send7_t3 flow2_t4 -0.35
 send7_t3 flow3_t4 -0.65
 hold2_t3 flow2_t3 1.0
 hold2_t3 flow2_t4 -1.0
 hold3_t3 flow3_t3 1.0
 hold3_t3 flow3_t4 -1.0
 send2_t4 objective 1.0
 send2_t4 limit0 1.0
 send2_t4 flow0_t4 1.0
 hold0_t4 objective 1.0
 hold0_t4 flow0_t4 1.0
 send5_t4 objective 0.5
 send5_t4 limit0 1.0
 send5_t4 flow1_t4 1.0
 hold1_t4 objective 1.0
 hold1_t4 flow1_t4 1.0
 hold2_t4 objective 1.0
 hold2_t4 flow2_t4 1.0
 hold3_t4 flow3_t4 1.0
RHS
 rhs limit0 2.5
 rhs flow0_t0 1.0
ENDATA
