// Bulk flows of ns-3's TCP through one lossy bottleneck. It prints the goodput and the timeouts as JSON.
// record_ns3.py builds and runs it.

#include "ns3/applications-module.h"
#include "ns3/core-module.h"
#include "ns3/internet-module.h"
#include "ns3/network-module.h"
#include "ns3/point-to-point-module.h"

using namespace ns3;

static int timeouts = 0;

static void Count(TcpSocketState::TcpCongState_t, TcpSocketState::TcpCongState_t state) {
  timeouts += state == TcpSocketState::CA_LOSS;
}

static void Watch() {
  Config::ConnectWithoutContext("/NodeList/0/$ns3::TcpL4Protocol/SocketList/*/CongState", MakeCallback(&Count));
}

int main(int argc, char** argv) {
  double minimum = 1, ackDelay = 0.2, loss = 0.03, delay = 0.01, seconds = 60;
  unsigned flows = 3;
  std::string rate = "2Mbps", capture;
  CommandLine line;
  line.AddValue("minimum", "the minimum timeout, in seconds", minimum);
  line.AddValue("ackDelay", "for how long a receiver holds back an ACK", ackDelay);
  line.AddValue("loss", "the share of data packets lost", loss);
  line.AddValue("delay", "of the bottleneck, each way", delay);
  line.AddValue("flows", "how many", flows);
  line.AddValue("rate", "of the bottleneck", rate);
  line.AddValue("capture", "a file for the sender's capture", capture);
  line.Parse(argc, argv);
  Config::SetDefault("ns3::TcpL4Protocol::SocketType", StringValue("ns3::TcpNewReno"));
  Config::SetDefault("ns3::TcpSocket::SegmentSize", UintegerValue(1448));
  Config::SetDefault("ns3::TcpSocket::DelAckTimeout", TimeValue(Seconds(ackDelay)));
  Config::SetDefault("ns3::TcpSocketBase::MinRto", TimeValue(Seconds(minimum)));
  Config::SetDefault("ns3::PcapFileWrapper::CaptureSize", UintegerValue(96));

  NodeContainer nodes(3);  // The sender, the router and the receiver.
  InternetStackHelper().Install(nodes);
  PointToPointHelper access, bottleneck;
  access.SetDeviceAttribute("DataRate", StringValue("100Mbps"));
  bottleneck.SetDeviceAttribute("DataRate", StringValue(rate));
  bottleneck.SetChannelAttribute("Delay", TimeValue(Seconds(delay)));
  NetDeviceContainer near = access.Install(nodes.Get(0), nodes.Get(1));
  NetDeviceContainer far = bottleneck.Install(nodes.Get(1), nodes.Get(2));
  auto errors = CreateObjectWithAttributes<RateErrorModel>(
      "ErrorRate", DoubleValue(loss), "ErrorUnit", StringValue("ERROR_UNIT_PACKET"));
  far.Get(1)->SetAttribute("ReceiveErrorModel", PointerValue(errors));
  Ipv4AddressHelper("198.51.100.0", "255.255.255.0").Assign(near);
  Ipv4Address receiver = Ipv4AddressHelper("203.0.113.0", "255.255.255.0").Assign(far).GetAddress(1);
  Ipv4GlobalRoutingHelper::PopulateRoutingTables();

  ApplicationContainer sinks;
  for (unsigned flow = 0; flow < flows; flow++) {
    InetSocketAddress address(receiver, 5000 + flow);
    sinks.Add(PacketSinkHelper("ns3::TcpSocketFactory", address).Install(nodes.Get(2)));
    BulkSendHelper("ns3::TcpSocketFactory", address).Install(nodes.Get(0));
  }
  if (!capture.empty()) access.EnablePcap(capture, near.Get(0), false, true);
  Simulator::Schedule(MilliSeconds(1), &Watch);
  Simulator::Stop(Seconds(seconds));
  Simulator::Run();

  uint64_t received = 0;
  for (unsigned flow = 0; flow < flows; flow++) received += DynamicCast<PacketSink>(sinks.Get(flow))->GetTotalRx();
  std::cout << "{\"goodput\": " << uint64_t(received / seconds) << ", \"timeouts\": " << timeouts << "}\n";
  Simulator::Destroy();
}
